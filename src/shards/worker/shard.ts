import assert from 'node:assert';
import { removeResourceDirectory } from '../../log/data-directory.js';
import type { Inbox } from '../../ring/mailbox.js';
import {
  type Control,
  RequestKind,
  takeAppend,
  takeOffsetControl,
  takePoll,
  takeWatch,
  UNREADABLE,
} from '../messages.js';
import { PORT_BITS, type ShardSetup, type ShardSystem } from '../setup.js';
import { ArchiveLink } from './archive-link.js';
import { HeldRead } from './held-read.js';
import { OwnedPartition, type PartitionParts } from './owned-partition.js';
import { createParts } from './parts.js';
import { Poll } from './poll.js';
import { PortRings } from './port-rings.js';
import { partitionGone } from './refusals.js';
import type { ShardReplication } from './replication/shard-replication.js';
import { type LoopWork, ShardLoop } from './shard-loop.js';

/** Requests taken from one port before what they queued is written and answered. */
const ROUND_LIMIT = 256;
const LONE_STREAK = 16;
const GONE = { heldReads: new Set<HeldRead>(), isBusy: false, beginRead() {}, countAhead: () => UNREADABLE };

/** Takes the requests of every port to one shard's partitions. */
export class Shard implements LoopWork {
  readonly #ports: readonly PortRings[];
  readonly #parts: PartitionParts;
  readonly #partitions = new Map<number, OwnedPartition>();
  readonly #archive: ArchiveLink | undefined;
  readonly #replication: ShardReplication | undefined;

  #lastOpenedHandle = -1;
  #lastClientId = 0;
  #loneStreak = 0;

  /** `Replication` is needed in a cluster, and passed in so that a lone node does not load it. */
  constructor(setup: ShardSetup, system: ShardSystem, Replication?: typeof ShardReplication) {
    this.#ports = setup.ports.map((port) => new PortRings(port, setup.memory));
    this.#parts = createParts(setup, system, new ShardLoop(setup, system.scheduler, this), this.#ports);
    const { replication } = setup.limits;
    assert(Replication || !replication, "a cluster's shard needs the code for replication");
    this.#replication =
      replication && Replication && new Replication(this.#parts, replication, setup.ports.length);
    if (setup.archiving === 'never') return;
    const { store, limits, readMemory } = this.#parts;
    const maxFetchBytes = Math.min(limits.maxPollBytes, readMemory.pool.shareBytes);
    this.#archive = new ArchiveLink(
      system,
      store.disk,
      limits.dataPath,
      maxFetchBytes,
      setup.archiving === 'on',
    );
  }

  start(): void {
    this.#parts.loop.start();
  }

  /** What replies, windows and reads under way hold. */
  get replyBytesInUse(): number {
    return this.#parts.readMemory.pool.usedBytes;
  }

  get hasLoneClient(): boolean {
    return this.#loneStreak >= LONE_STREAK;
  }

  hasRequests(): boolean {
    for (const port of this.#ports) if (port.hasRequests) return true;
    return this.#parts.compressor.hasOutcomes || this.#replication?.hasWork === true;
  }

  round(): void {
    const ports = this.#ports;
    const { unwritten, readMemory, compressor } = this.#parts;
    compressor.takeOutcomes();
    for (let index = 0; index < ports.length; index++) {
      const { inbox, out, bell } = ports[index] as PortRings;
      if (inbox.isEmpty) continue;
      for (let left = ROUND_LIMIT; left > 0 && !out.isCongested && inbox.next(); left--)
        this.#take(inbox, index);
      if (inbox.release()) bell.ring();
    }
    this.#replication?.releaseHeldCalls();
    for (let index = 0; index < unwritten.length; index++) unwritten[index]?.write();
    unwritten.length = 0;
    this.#replication?.endRound();
    readMemory.endRound();
    for (const port of ports) port.publish();
  }

  #take(inbox: Inbox, port: number): void {
    const kind = inbox.take();
    const subject = inbox.take() | 0;
    const call = (subject << PORT_BITS) | port;
    const { waiting, readMemory } = this.#parts;
    if (kind === RequestKind.append) {
      const request = takeAppend(inbox, call);
      this.#noteClient(request.clientId, inbox);
      this.#partitionFor(call, request.handle)?.append(request);
    } else if (kind === RequestKind.poll) {
      const poll = new Poll(takePoll(inbox, call));
      this.#noteClient(poll.request.clientId, inbox);
      const partition = this.#partitionFor(call, poll.request.handle);
      if (partition && poll.request.minCount > 0) waiting.byCall.set(call, poll);
      partition?.poll(poll);
    } else if (kind === RequestKind.offset) {
      this.#partitionFor(call, inbox.take() | 0)?.control(call, takeOffsetControl(inbox));
    } else if (kind === RequestKind.watch) {
      this.#watch(call, takeWatch(inbox));
    } else if (kind === RequestKind.release) {
      readMemory.released(subject);
    } else if (kind === RequestKind.replication) {
      this.#replication?.take(subject, inbox);
    } else if (kind === RequestKind.clientLeft) {
      waiting.dropClient(inbox.take());
    } else if (kind === RequestKind.control) {
      this.#control(call, inbox.takeValue() as Control);
    } else {
      assert(kind === RequestKind.endWait || kind === RequestKind.cancelWait, 'a request of no known kind');
      waiting.byCall.get(call)?.end(kind === RequestKind.cancelWait);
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
      partition = new OwnedPartition(this.#parts, () => this.#partitions.delete(handle));
      this.#partitions.set(handle, partition);
    }
    return partition;
  }

  #partitionFor(call: number, handle: number): OwnedPartition | undefined {
    const partition = this.#find(handle);
    if (partition === undefined) this.#parts.responder.failed(call, partitionGone());
    return partition;
  }

  #control(call: number, control: Control): void {
    const { responder, store, limits } = this.#parts;
    switch (control.action) {
      case 'open': {
        const partition = this.#find(control.handle) ?? assert.fail('handles were opened out of order');
        this.#lastOpenedHandle = control.handle;
        partition.recover(call, control, this.#archive, this.#replication);
        return;
      }
      case 'partition':
        this.#partitionFor(call, control.handle)?.control(call, control.control);
        return;
      case 'removeDirectory':
        responder.answer(
          call,
          removeResourceDirectory(store.disk, limits.dataPath, control.streamId, control.topicId),
        );
        return;
      case 'connectArchive':
        responder.value(call, this.#archive?.connect(control.channel));
        return;
      case 'listLags':
        responder.value(call, this.#replication?.reportLags());
        return;
      case 'ping':
        responder.value(call);
        return;
      case 'stop':
        responder.answer(call, this.#closeAll());
    }
  }

  #watch(call: number, { cursors, minCount }: ReturnType<typeof takeWatch>): void {
    const { responder, waiting } = this.#parts;
    const watched = cursors.map((cursor) => ({ partition: this.#find(cursor.handle) ?? GONE, cursor }));
    for (const { partition, cursor } of watched) partition.beginRead(cursor);
    const read = new HeldRead(watched, minCount, (isDue) => {
      // A write may be waiting at a busy partition, which a poll would see.
      const counts = watched.map(
        ({ partition, cursor }) => partition.countAhead(cursor) || Number(isDue && partition.isBusy),
      );
      waiting.byCall.delete(call);
      responder.counts(call, counts);
    });
    waiting.byCall.set(call, read);
    read.check();
  }

  async #closeAll(): Promise<void> {
    const closings = Array.from(this.#partitions.values(), (partition) => partition.close());
    this.#partitions.clear();
    for (const outcome of await Promise.allSettled(closings)) {
      if (outcome.status === 'rejected') throw outcome.reason;
    }
  }
}
