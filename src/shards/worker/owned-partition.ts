import { ignore } from '../../base/errors.js';
import { partitionDirectory } from '../../log/data-directory.js';
import { diskError, LogError } from '../../log/errors.js';
import { whenIndexed } from '../../log/index-rebuild.js';
import type { LogStore } from '../../log/log-store.js';
import { PartitionFiles } from '../../log/partition-files.js';
import { StoredPartition } from '../../log/stored-partition.js';
import { BrokerError } from '../../protocol/errors.js';
import { type AppendRequest, type Cursor, type PartitionControl, UNREADABLE } from '../messages.js';
import type { PartitionSettings, PartitionSpec, Recovered } from '../partitions.js';
import type { LogEnd } from '../roles.js';
import type { ShardLimits } from '../setup.js';
import type { ArchiveLink } from './archive-link.js';
import { Fence } from './fence.js';
import { checkHeldReads, type HeldRead } from './held-read.js';
import { onlyReads } from './offset-controls.js';
import { OpenPartition, type OpenPartitionParts, type Surroundings } from './open-partition.js';
import { PartitionArchive } from './partition-archive.js';
import type { Poll } from './poll.js';
import { partitionGone } from './refusals.js';
import type { Replica, ReplicaOwner } from './replication/replica.js';
import type { ShardReplication } from './replication/shard-replication.js';
import type { ShardLoop } from './shard-loop.js';

export type PartitionParts = OpenPartitionParts & {
  readonly limits: ShardLimits;
  readonly loop: ShardLoop;
  readonly store: LogStore;
};

/** In a cluster these are for every copy, and the other controls for the leader. */
const LOCAL_ACTIONS = new Set<PartitionControl['action']>([
  'attach',
  'configure',
  'destroy',
  'flush',
  'keepArchiveUp',
  'logEnd',
  'nameConsumer',
  'shrinkTo',
]);

function isWrite(control: PartitionControl): boolean {
  if ('consumerKey' in control) return !onlyReads(control);
  return !['countFrom', 'epochEnd', 'offsetAtProducerTime'].includes(control.action);
}

/** A partition from before its recovery to after its end. Requests wait here while it cannot take them. */
export class OwnedPartition implements Surroundings, ReplicaOwner {
  readonly heldReads = new Set<HeldRead>();
  readonly fence: Fence;
  /** Set in a cluster, from its opening on. */
  replica: Replica | undefined;
  readonly #onDestroyed: () => void;
  readonly #parts: PartitionParts;
  #settings: PartitionSettings | undefined;
  #open: OpenPartition | undefined;
  #recover: (() => Promise<Recovered | undefined>) | undefined;
  #removeFiles: (() => Promise<void>) | undefined;
  /** What the first recovery found. */
  #recovered: Recovered | undefined;
  #failure: unknown;
  #isBusy = true;
  #isEnded = false;
  /** Bounded as calls are: by the arena, and by what each connection may have under way. */
  #deferred: (() => void)[] = [];

  /** It is busy until `recover` has been called and has ended. */
  constructor(parts: PartitionParts, onDestroyed: () => void) {
    this.#parts = parts;
    this.fence = new Fence(parts.limits.maxStoredOffsets);
    this.#onDestroyed = onDestroyed;
  }

  /** Whether a call may be waiting here. */
  get isBusy(): boolean {
    return this.isOccupied || this.replica?.held.isEmpty === false || this.replica?.isServing === false;
  }

  get isOccupied(): boolean {
    return this.#isBusy || this.#open?.appender.isCompressing === true;
  }

  /** While it is being recovered it has none, and checks its held reads afterwards. */
  countAhead(cursor: Cursor): number {
    const open = this.#open;
    if (open === undefined) return this.#isBusy ? 0 : UNREADABLE;
    if (this.replica?.isServing === false) return this.replica.leader ? 0 : UNREADABLE;
    return open.isClosed || this.fence.isStale(cursor) ? UNREADABLE : open.lane.countAhead(cursor);
  }

  beginRead(cursor: Cursor): void {
    if (!this.#isBusy && this.replica?.isServing !== false) this.#open?.beginRead(cursor);
  }

  recover(
    call: number,
    { spec: first, row, handle }: { spec: PartitionSpec; row: number; handle: number },
    link: ArchiveLink | undefined,
    replication: ShardReplication | undefined,
  ): void {
    const parts = this.#parts;
    const { streamId, topicId, partitionId, incarnation } = first;
    const directory = partitionDirectory(parts.limits.dataPath, streamId, topicId, partitionId);
    this.replica = replication?.add(this, handle, first);
    this.#removeFiles = () =>
      new PartitionFiles(parts.store.disk, directory, incarnation).removeAll().catch((error) => {
        throw diskError(error, 'remove', directory);
      });
    this.#recover = async () => {
      const spec = { ...first, settings: this.#settings ?? first.settings };
      let stored: StoredPartition | undefined;
      try {
        stored = await StoredPartition.open(parts.store, directory, incarnation, spec.settings);
        const archive = link && new PartitionArchive(link, stored, spec);
        const open = new OpenPartition(parts, stored, row, spec, archive, this);
        await open.start();
        this.#open = open;
        this.replica?.opened(open);
        this.#recovered ??= { nextOffset: stored.log.nextOffset, rewoundKeys: stored.offsets.rewoundKeys };
        return this.#recovered;
      } catch (error) {
        if (!(error instanceof LogError)) throw error;
        this.#failure = error;
        const message = `A partition stays closed until the next start. ${error.message}`;
        parts.responder.report('error', message, { streamId, topicId, partitionId });
        await stored?.close();
        return undefined;
      }
    };
    this.#answerAlone(call, parts.diskTurns(this.#recover));
  }

  append(request: AppendRequest): void {
    if (this.#isBusy) this.#deferred.push(() => this.append(request));
    else if (this.replica && !this.#admits(request.call, true, request.clientId, () => this.append(request)))
      return;
    else if (this.#open === undefined) this.#refuse(request.call);
    else {
      const work = this.#open.appender.append(request);
      if (work) this.alone(work);
    }
  }

  poll(poll: Poll): void {
    this.writeEarlierSends();
    if (this.#isBusy) {
      this.#parts.waiting.delayed.add(poll);
      this.#deferred.push(() => this.poll(poll));
    } else if (this.replica && !this.#admitsPoll(poll)) {
      return;
    } else if (this.#open === undefined) {
      this.#parts.waiting.forget(poll);
      this.#refuse(poll.call, 'cannotReadMessage');
    } else {
      this.#open.poll(poll);
    }
  }

  control(call: number, control: PartitionControl): void {
    const { responder } = this.#parts;
    const open = this.#open;
    this.writeEarlierSends();
    if (this.#isBusy) {
      this.#deferred.push(() => this.control(call, control));
      return;
    }
    const needsLeader = this.replica !== undefined && !LOCAL_ACTIONS.has(control.action);
    if (needsLeader && !this.#admits(call, isWrite(control), undefined, () => this.control(call, control)))
      return;
    if (control.action === 'destroy')
      this.#answerAlone(call, this.#end('destroy').then(this.#onDestroyed).then(ignore));
    else if (control.action === 'attach') responder.value(call, this.#recovered);
    else if (open === undefined) this.#refuse(call);
    else if ('consumerKey' in control) open.controlOffset(call, control);
    else if (control.action === 'deleteSegments')
      this.#remove(call, () => open.removals.deleteSegments(control.count));
    else if (control.action === 'deleteBefore')
      this.#remove(call, () => open.removals.deleteBefore(control.offset));
    else if (control.action === 'logEnd') responder.value(call, logEndOf(open));
    else if (control.action === 'epochEnd') responder.value(call, open.epochEnd(control.leaderEpoch));
    else if (control.action === 'offsetAtProducerTime')
      responder.answer(call, open.offsetAtProducerTime(control.timestamp));
    else if (control.action === 'countFrom') responder.answer(call, open.countFrom(control.offset));
    else if (control.action === 'nameConsumer')
      responder.value(call, open.nameConsumer(control.key, control.name));
    else if (control.action === 'shrinkTo')
      responder.answer(call, open.removals.enforceRetention(control.maxBytes));
    else if (control.action === 'truncate') this.#answerAlone(call, this.#truncate(control.offset));
    else if (control.action === 'keepArchiveUp')
      responder.answer(call, open.removals.keepArchiveUp(control.upkeep));
    else if (control.action === 'compact') responder.answer(call, open.compact());
    else if (control.action === 'purge') this.#answerAlone(call, this.#purge(open));
    else if (control.action === 'configure') {
      this.#settings = control.settings;
      responder.value(call, open.configure(control.settings));
    } else responder.answer(call, open.flush());
  }

  /** False if the call has been refused, or is held until `retry`. */
  #admits(
    call: number,
    isWrite: boolean,
    clientId: number | undefined,
    retry: () => void,
    poll?: Poll,
  ): boolean {
    const { waiting, responder } = this.#parts;
    const admission = this.#isEnded ? 'go' : (this.replica as Replica).admit(isWrite, clientId, retry);
    if (admission === 'go') return true;
    if (poll && admission === 'wait') waiting.delayed.add(poll);
    else if (poll) waiting.forget(poll);
    if (admission !== 'wait') responder.failed(call, admission);
    return false;
  }

  #admitsPoll(poll: Poll): boolean {
    const clientId = poll.consumerKey === undefined ? poll.clientId : undefined;
    return this.#admits(poll.call, poll.request.autoCommit, clientId, () => this.poll(poll), poll);
  }

  #remove(call: number, remove: () => Promise<void>): void {
    if (this.replica) this.#answerAlone(call, this.replica.removing(remove, false));
    else this.#parts.responder.answer(call, remove());
  }

  #purge(open: OpenPartition): Promise<void> {
    const purge = () =>
      this.#parts.diskTurns(() => {
        this.replica?.writingLeader();
        return open.removals.purge();
      });
    return this.replica?.removing(purge, true) ?? purge();
  }

  async #truncate(offset: number): Promise<void> {
    if (this.replica) throw new BrokerError('featureUnavailable', 'A partition of a cluster cannot be cut.');
    await this.#cut(offset);
  }

  /** What cannot be cut so far back is emptied. */
  async cut(offset: number): Promise<void> {
    await this.#cut(offset).catch((error) => {
      if (!['invalidOffset', 'CLOSED'].includes(error.code)) throw error;
      return this.wipe(0);
    });
  }

  async wipe(firstOffset: number): Promise<void> {
    const open = this.#open;
    this.#open = undefined;
    this.replica?.closing();
    await this.#parts.diskTurns(async () => {
      try {
        await (open ? open.close('destroy') : this.#removeFiles?.());
      } finally {
        await this.#recover?.();
      }
      this.#open?.stored.log.rollAt(firstOffset);
      await this.#open?.stored.log.sync();
    });
  }

  /** It is closed and recovered, so that nothing in memory can outlive the messages that it came from. */
  async #cut(offset: number): Promise<void> {
    const open = this.#open as OpenPartition;
    const cut = await open.withoutCompaction(() => whenIndexed(() => open.cutAt(offset)));
    if (cut === undefined) return;
    this.replica?.closing();
    try {
      await open.truncate(cut);
    } finally {
      this.#open = undefined;
      await this.#recover?.();
    }
  }

  /** Syncs and closes it, after everything that was asked of it. */
  close(): Promise<void> {
    this.writeEarlierSends();
    if (this.#isBusy) return new Promise((resolve) => this.#deferred.push(() => resolve(this.close())));
    return this.#end('keep');
  }

  #end(how: 'keep' | 'destroy'): Promise<void> {
    const { diskTurns } = this.#parts;
    const open = this.#open;
    this.replica?.end();
    this.#open = undefined;
    this.#isEnded = true;
    this.#failure = partitionGone();
    if (open) return diskTurns(() => open.close(how));
    return diskTurns(async () => (how === 'keep' ? undefined : this.#removeFiles?.()));
  }

  /** If they must be compressed first, it is busy until they are written. */
  writeEarlierSends(): void {
    const written = this.#isBusy ? undefined : this.#open?.appender.write();
    if (written) this.alone(written);
  }

  inTurn(run: () => void): void {
    this.writeEarlierSends();
    if (this.#isBusy) this.#deferred.push(() => this.inTurn(run));
    else run();
  }

  #refuse(call: number, diskCode?: 'cannotReadMessage'): void {
    this.#parts.responder.failed(call, this.#failure, diskCode);
  }

  #answerAlone(call: number, work: Promise<unknown>): void {
    this.#parts.responder.answer(call, work);
    this.alone(work.catch(() => {}));
  }

  alone(work: Promise<unknown>): void {
    this.#isBusy = true;
    const carryOn = () => {
      this.#isBusy = false;
      // One of them may make it busy again, and then the rest defer themselves once more, in order.
      for (const request of this.#deferred.splice(0)) request();
      checkHeldReads(this);
      this.replica?.leader?.changed();
      this.replica?.releaseSoon();
    };
    this.#parts.loop.track(work.then(carryOn));
  }
}

function logEndOf({ stored: { log, offsets }, replica }: OpenPartition): LogEnd {
  const { nextOffset } = log;
  // After a restart, only what was read or removed is known to have been committed.
  let committed = Math.max(replica?.committed ?? 0, log.removedBelow);
  for (const [, position] of offsets.positions()) committed = Math.max(committed, position);
  return {
    lastEpoch: log.epochs.before(nextOffset).ordinal,
    nextOffset,
    committed: Math.min(committed, nextOffset),
  };
}
