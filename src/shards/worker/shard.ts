import assert from 'node:assert';
import { removeResourceDirectory } from '../../log/data-directory.js';
import { Inbox } from '../../ring/mailbox.js';
import { type Control, RequestKind, takeAppend, takePoll } from '../messages.js';
import type { ShardSetup, ShardSystem } from '../setup.js';
import { ArchiveLink } from './archive-link.js';
import { ShardContext } from './context.js';
import { Maintenance } from './maintenance.js';
import { OwnedPartition } from './owned-partition.js';
import { Poll } from './poll.js';
import { partitionGone } from './refusals.js';
import { type LoopWork, ShardLoop } from './shard-loop.js';
import { Watch } from './watch.js';

/** Requests taken before what they queued is written and answered. */
const ROUND_LIMIT = 256;
const LONE_STREAK = 16;

/** Takes the requests of one shard's ring to its partitions. */
export class Shard implements LoopWork {
  readonly #setup: ShardSetup;
  readonly #inbox: Inbox;
  readonly #context: ShardContext;
  readonly #maintenance: Maintenance;
  readonly #partitions = new Map<number, OwnedPartition>();
  #archive: ArchiveLink | undefined;

  #lastClientId = 0;
  #loneStreak = 0;

  constructor(setup: ShardSetup, system: ShardSystem) {
    this.#setup = setup;
    this.#inbox = new Inbox(setup.requests);
    this.#context = new ShardContext(setup, system, new ShardLoop(setup, system.scheduler, this));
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
    const { responder } = this.#context;
    // The acceptor may have made room without seeing that we were about to park.
    if (responder.isCongested) responder.publish();
    return !responder.isCongested && !this.#inbox.isEmpty;
  }

  round(): void {
    const inbox = this.#inbox;
    const { responder, unwritten, readMemory } = this.#context;
    for (let left = ROUND_LIMIT; left > 0 && !responder.isCongested && inbox.next(); left--) {
      this.#take(inbox.take(), inbox.take() | 0);
    }
    for (let index = 0; index < unwritten.length; index++) unwritten[index]?.write();
    unwritten.length = 0;
    readMemory.endRound();
    if (inbox.release()) responder.wakeAcceptor();
    responder.publish();
  }

  #take(kind: number, call: number): void {
    const context = this.#context;
    if (kind === RequestKind.append) {
      const request = takeAppend(this.#inbox, call);
      this.#noteClient(request.clientId);
      this.#partitionFor(call, request.handle)?.append(request);
    } else if (kind === RequestKind.poll) {
      const poll = new Poll(takePoll(this.#inbox, call));
      this.#noteClient(poll.request.clientId);
      const partition = this.#partitionFor(call, poll.request.handle);
      if (partition && poll.request.minCount > 0) context.waits.set(call, poll);
      partition?.poll(poll);
    } else if (kind === RequestKind.release) {
      context.readMemory.released(call);
    } else if (kind === RequestKind.clientLeft) {
      const clientId = this.#inbox.take();
      for (const poll of context.delayedPolls) if (poll.clientId === clientId) poll.end(true);
    } else if (kind === RequestKind.control) {
      this.#control(call, this.#inbox.takeValue() as Control);
    } else {
      assert(kind === RequestKind.endWait || kind === RequestKind.cancelWait, 'a request of no known kind');
      context.waits.get(call)?.end(kind === RequestKind.cancelWait);
    }
  }

  #noteClient(clientId: number): void {
    const isLone = clientId === this.#lastClientId && this.#inbox.isEmpty;
    this.#loneStreak = isLone ? Math.min(LONE_STREAK, this.#loneStreak + 1) : 0;
    this.#lastClientId = clientId;
  }

  #partitionFor(call: number, handle: number): OwnedPartition | undefined {
    const partition = this.#partitions.get(handle);
    if (partition === undefined) this.#context.responder.failed(call, partitionGone());
    return partition;
  }

  #control(call: number, control: Control): void {
    const context = this.#context;
    switch (control.action) {
      case 'open': {
        const isScratch = control.spec.scratchPath !== undefined;
        const own = isScratch
          ? new ShardContext(this.#setup, context.system, context.loop, context)
          : context;
        const partition = new OwnedPartition(own, control.spec);
        this.#partitions.set(control.handle, partition);
        partition.recover(call, control.handle, this.#maintenance, isScratch ? undefined : this.#archive);
        return;
      }
      case 'partition':
        this.#partitionFor(call, control.handle)?.control(call, control.control);
        return;
      case 'watch': {
        const watched = control.cursors.map((cursor) => ({
          partition: this.#partitions.get(cursor.handle),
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
      case 'start':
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
