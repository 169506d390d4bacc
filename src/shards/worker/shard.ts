import assert from 'node:assert';
import { removeResourceDirectory } from '../../log/data-directory.js';
import type { Inbox } from '../../ring/mailbox.js';
import { type Control, RequestKind, takeAppend, takePoll } from '../messages.js';
import { PORT_BITS, type ShardSetup, type ShardSystem } from '../setup.js';
import { ArchiveLink } from './archive-link.js';
import { ShardContext } from './context.js';
import { Maintenance } from './maintenance.js';
import { OwnedPartition } from './owned-partition.js';
import { Poll } from './poll.js';
import { PortRings } from './port-rings.js';
import { partitionGone } from './refusals.js';
import { type LoopWork, ShardLoop } from './shard-loop.js';
import { Watch } from './watch.js';

/** Requests taken from one port before what they queued is written and answered. */
const ROUND_LIMIT = 256;
const LONE_STREAK = 16;

/** Takes the requests of every port to one shard's partitions. */
export class Shard implements LoopWork {
  readonly #setup: ShardSetup;
  readonly #ports: readonly PortRings[];
  readonly #context: ShardContext;
  readonly #maintenance: Maintenance;
  readonly #partitions = new Map<number, OwnedPartition>();
  #archive: ArchiveLink | undefined;

  #lastOpenedHandle = -1;
  #lastClientId = 0;
  #loneStreak = 0;

  constructor(setup: ShardSetup, system: ShardSystem) {
    this.#setup = setup;
    this.#ports = setup.ports.map((port) => new PortRings(port, setup.memory));
    this.#context = new ShardContext(
      setup,
      system,
      new ShardLoop(setup, system.scheduler, this),
      this.#ports,
    );
    this.#maintenance = new Maintenance(this.#context);
  }

  start(): void {
    this.#context.loop.start();
  }

  /** What replies, windows and reads under way hold. */
  get replyBytesInUse(): number {
    return this.#context.readMemory.pool.usedBytes;
  }

  get hasLoneClient(): boolean {
    return this.#loneStreak >= LONE_STREAK;
  }

  hasRequests(): boolean {
    for (const port of this.#ports) if (port.hasRequests) return true;
    return false;
  }

  round(): void {
    const ports = this.#ports;
    const { unwritten, readMemory } = this.#context;
    for (let index = 0; index < ports.length; index++) {
      const { inbox, out, bell } = ports[index] as PortRings;
      if (inbox.isEmpty) continue;
      for (let left = ROUND_LIMIT; left > 0 && !out.isCongested && inbox.next(); left--)
        this.#take(inbox, index);
      if (inbox.release()) bell.ring();
    }
    for (let index = 0; index < unwritten.length; index++) unwritten[index]?.write();
    unwritten.length = 0;
    readMemory.endRound();
    for (const port of ports) port.publish();
  }

  #take(inbox: Inbox, port: number): void {
    const kind = inbox.take();
    const subject = inbox.take() | 0;
    const call = (subject << PORT_BITS) | port;
    const context = this.#context;
    if (kind === RequestKind.append) {
      const request = takeAppend(inbox, call);
      this.#noteClient(request.clientId, inbox);
      this.#partitionFor(call, request.handle)?.append(request);
    } else if (kind === RequestKind.poll) {
      const poll = new Poll(takePoll(inbox, call));
      this.#noteClient(poll.request.clientId, inbox);
      const partition = this.#partitionFor(call, poll.request.handle);
      if (partition && poll.request.minCount > 0) context.waits.set(call, poll);
      partition?.poll(poll);
    } else if (kind === RequestKind.release) {
      context.readMemory.released(subject);
    } else if (kind === RequestKind.clientLeft) {
      const clientId = inbox.take();
      for (const poll of context.delayedPolls) if (poll.clientId === clientId) poll.end(true);
    } else if (kind === RequestKind.control) {
      this.#control(call, inbox.takeValue() as Control);
    } else {
      assert(kind === RequestKind.endWait || kind === RequestKind.cancelWait, 'a request of no known kind');
      context.waits.get(call)?.end(kind === RequestKind.cancelWait);
    }
  }

  #noteClient(clientId: number, inbox: Inbox): void {
    const isLone = clientId === this.#lastClientId && inbox.isEmpty;
    this.#loneStreak = isLone ? Math.min(LONE_STREAK, this.#loneStreak + 1) : 0;
    this.#lastClientId = clientId;
  }

  /** Another port's call may overtake the `open` on port 0, and then waits for it. */
  #find(handle: number): OwnedPartition | undefined {
    let partition = this.#partitions.get(handle);
    if (partition === undefined && handle > this.#lastOpenedHandle) {
      partition = new OwnedPartition(this.#context, () => this.#partitions.delete(handle));
      this.#partitions.set(handle, partition);
    }
    return partition;
  }

  #partitionFor(call: number, handle: number): OwnedPartition | undefined {
    const partition = this.#find(handle);
    if (partition === undefined) this.#context.responder.failed(call, partitionGone());
    return partition;
  }

  #control(call: number, control: Control): void {
    const context = this.#context;
    switch (control.action) {
      case 'open': {
        const isScratch = control.spec.scratchPath !== undefined;
        const own = isScratch
          ? new ShardContext(this.#setup, context.system, context.loop, this.#ports, context)
          : context;
        const partition = this.#find(control.handle) ?? assert.fail('handles were opened out of order');
        this.#lastOpenedHandle = control.handle;
        partition.recover(call, own, control, this.#maintenance, isScratch ? undefined : this.#archive);
        return;
      }
      case 'partition':
        this.#partitionFor(call, control.handle)?.control(call, control.control);
        return;
      case 'watch': {
        const watched = control.cursors.map((cursor) => ({
          partition: this.#find(cursor.handle),
          cursor,
        }));
        new Watch(context, call, watched, control.minCount).begin();
        return;
      }
      case 'removeDirectory': {
        const { store, limits } = context;
        context.answer(
          call,
          removeResourceDirectory(store.disk, limits.dataPath, control.streamId, control.topicId),
        );
        return;
      }
      case 'useArchive':
        this.#archive = new ArchiveLink(context, control.isOn);
        context.responder.value(call);
        return;
      case 'connectArchive':
        context.responder.value(call, this.#archive?.connect(control.channel));
        return;
      case 'ping':
        context.responder.value(call);
        return;
      case 'stop':
        context.answer(call, this.#closeAll());
    }
  }

  async #closeAll(): Promise<void> {
    const closings = Array.from(this.#partitions.values(), (partition) => partition.close());
    this.#partitions.clear();
    for (const outcome of await Promise.allSettled(closings)) {
      if (outcome.status === 'rejected') throw outcome.reason;
    }
  }
}
