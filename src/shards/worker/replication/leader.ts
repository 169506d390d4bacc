import { ignore, messageOf } from '../../../base/errors.js';
import type { Kernel } from '../../../kernel/kernel.js';
import type { BrokerError } from '../../../protocol/errors.js';
import type { AppendRequest } from '../../messages.js';
import type { PartitionSpec } from '../../partitions.js';
import { type FollowerNews, type LeaderRole, type NodeId, ordinalOfEpoch } from '../../roles.js';
import type { OpenPartition } from '../open-partition.js';
import { type CopiedState, shapeOf, wholeStateOf } from './copied-state.js';
import { Feed } from './feed.js';
import { encodeBody, type Frame, FrameFlag, FrameKind } from './frames.js';
import type { Admission } from './held-calls.js';
import { InheritedProducers } from './inherited-producers.js';
import { leaderChanged, notLeader, tooFewCopies, unconfirmed } from './refusals.js';
import type { Replica } from './replica.js';
import type { Session } from './session.js';
import type { ShardReplication } from './shard-replication.js';
import { LAG_TICKS, type Ticking } from './ticks.js';
import { Unconfirmed } from './unconfirmed.js';

/** One partition for as long as this node leads it in one epoch. It decides what is committed. */
export class Leader implements Ticking {
  readonly hub: ShardReplication;
  readonly replica: Replica;
  readonly open: OpenPartition;
  readonly spec: PartitionSpec;
  readonly epoch: number;
  readonly inheritedProducers: InheritedProducers;
  feeds: readonly Feed[] = [];
  /** Of changes other than records. The state with which it began is the first. */
  changeCount = 1;
  /** The last change of producers or ids. No write is answered before it is committed, as a repeat may rest on it. */
  repeatsChangeCount = 1;
  /** Readers see at least all that an earlier leader showed. */
  isServing = false;
  isTicking = false;
  /** For polls to wait on, while a group's fence has been raised here alone. */
  unconfirmedFence: { isAnswered: boolean } | undefined;
  readonly #startOffset: number;
  readonly #unconfirmed = new Unconfirmed();
  #role: LeaderRole;
  #committedChangeCount = 0;
  #toldShape: ReturnType<typeof shapeOf>;
  #isSyncing = false;
  #isStopped = false;
  #isOutranked = false;
  /** Unlike being outranked, it lasts only while the better copy is there to take over. */
  #givesWay = false;
  /** Writes fail unless so much is committed in time. */
  #due = { offset: 0, changeCount: 0, ticks: 0 };
  /** Ticks since `drained` was reported. */
  #drainedTicks: number | undefined;

  constructor(replica: Replica, open: OpenPartition, role: LeaderRole) {
    const { log, offsets } = open.stored;
    this.hub = replica.hub;
    this.replica = replica;
    this.open = open;
    this.spec = replica.spec;
    this.epoch = role.epoch;
    this.inheritedProducers = new InheritedProducers(log);
    this.#role = role;
    this.#startOffset = log.nextOffset;
    this.#toldShape = shapeOf(open);
    log.isFollowing = false;
    log.epochs.lead(ordinalOfEpoch(role.epoch), log.nextOffset);
    log.onWritten = (kernel, records) => this.#sendWritten(kernel, records);
    offsets.onChange = (entry) => this.#sendChange(FrameKind.offsetEntry, entry, this.offsetFlags, false);
  }

  get messageFlags(): number {
    return this.open.settings.persistMessages ? FrameFlag.syncsMessages : 0;
  }

  get offsetFlags(): number {
    return this.open.settings.persistOffsets ? FrameFlag.syncsOffsets : 0;
  }

  /** Also for the role with which it was made. */
  update(role: LeaderRole): void {
    const former = this.feeds;
    this.#role = role;
    this.#drainedTicks = undefined;
    this.feeds = role.followers.map((follower) => {
      const feed = former.find(({ node }) => node === follower.node) ?? new Feed(this, follower);
      feed.setStanding(follower.standing);
      if (!former.includes(feed)) feed.invite();
      return feed;
    });
    for (const feed of former) if (!this.feeds.includes(feed)) feed.detach();
    for (const feed of this.feeds) feed.review();
    this.changed();
  }

  stop(): void {
    const { log, offsets } = this.open.stored;
    this.#isStopped = true;
    this.isServing = false;
    log.isFollowing = true;
    log.onWritten = undefined;
    offsets.onChange = undefined;
    for (const feed of this.feeds) feed.detach();
    if (!this.#unconfirmed.isEmpty) this.#fail(leaderChanged());
  }

  linkChanged(node: NodeId): void {
    const feed = this.feedOf(node);
    if (feed === undefined) return;
    if (this.hub.linkTo(node)) feed.invite();
    else feed.lose();
    this.changed();
  }

  feedOf(node: NodeId): Feed | undefined {
    for (const feed of this.feeds) if (feed.node === node) return feed;
    return undefined;
  }

  hear(frame: Frame): void {
    const feed = frame.epoch === this.epoch ? this.feedOf(frame.link.node) : undefined;
    if (feed === undefined) return;
    if (frame.kind === FrameKind.hello && !this.#isOutranked) feed.hearHello(frame);
    else if (!feed.session?.owns(frame)) return;
    else if (frame.kind === FrameKind.ack) feed.hearAck(frame);
    else if (frame.kind === FrameKind.quit) feed.lose();
    else this.replica.mender.hear(feed.session, frame);
    this.changed();
    feed.review();
  }

  /** Those with followers that hold the offsets below `offset`. */
  sessionsWith(offset: number): Session[] {
    return this.feeds.flatMap(({ session, ackedOffset }) =>
      session && ackedOffset >= offset ? [session] : [],
    );
  }

  /** A write waits until every copy that it needs can be sent it at once, so that none is stored in vain. */
  admit(isWrite: boolean): Admission {
    if (!isWrite && this.isServing && !this.#givesWay) return 'go';
    const refusal = isWrite || !this.#role.isResigning ? this.writeRefusal() : undefined;
    if (refusal) return refusal.code === 'tooFewCopies' && this.#expectsMajority ? 'wait' : refusal;
    if (!this.isServing || this.#givesWay) return 'wait';
    for (const { isRequired, isLive, isLagging, session } of this.feeds) {
      if (!isRequired) continue;
      if (!isLive || isLagging || session === undefined) return 'wait';
      if (session.link.liveBytes < this.hub.limits.windowBytes) continue;
      session.link.awaitingRoom.add(this.replica.releaseSoon);
      return 'wait';
    }
    return 'go';
  }

  writeRefusal(): BrokerError | undefined {
    if (this.#role.isResigning || this.#isOutranked || this.#givesWay) return notLeader();
    const count = this.#countKeepingUp();
    return count < this.#role.minCopies ? tooFewCopies(count, this.#role.minCopies) : undefined;
  }

  /** As when all have just restarted, and are about to be admitted again. */
  get #expectsMajority(): boolean {
    return 1 + this.feeds.filter((feed) => feed.isRequired && !feed.isLagging).length >= this.#role.minCopies;
  }

  /** Copies leave the in-sync set only if a majority stays, so those that are to be refilled take turns. */
  canSpare(feed: Feed): boolean {
    const stays = (other: Feed) =>
      other !== feed && other.standing === 'inSync' && !other.isLagging && !other.wasReportedLagging;
    return 1 + this.feeds.filter(stays).length >= this.#role.minCopies;
  }

  /** Whether the follower has all that this or an earlier leader may have committed. */
  isHeldBy({ ackedOffset, ackedChangeCount }: Feed): boolean {
    return (
      ackedOffset >= Math.max(this.replica.committed, this.#startOffset) &&
      ackedChangeCount >= Math.max(1, this.#committedChangeCount)
    );
  }

  /** It is answered once all that has been written is committed. Call `changed` after the last of a run. */
  hold(request: AppendRequest): void {
    this.#unconfirmed.addWrite(request, this.open.stored.log.nextOffset);
  }

  lastWriteOf(clientId: number): AppendRequest | undefined {
    return this.#unconfirmed.lastWriteOf(clientId);
  }

  get hasUnconfirmedChanges(): boolean {
    return this.#unconfirmed.hasWaits;
  }

  /** Resolves once the changes so far are committed, and the records below `offset`. */
  whenCommitted(offset = 0): Promise<void> {
    if (this.#isStopped) return Promise.reject(leaderChanged());
    const wait = this.#unconfirmed.addWait(offset, this.changeCount);
    this.changed();
    return wait;
  }

  /** The followers are told of a roll or a move of the start, if there was one. */
  tellShape(): void {
    const shape = shapeOf(this.open);
    const { activeOffset, start } = this.#toldShape;
    const isSame = shape.start.floor === start.floor && shape.start.offset === start.offset;
    if (!isSame || shape.activeOffset !== activeOffset) this.tell({ ...shape, isRoutine: true });
    this.#toldShape = shape;
  }

  tellRemoval(): void {
    this.#toldShape = shapeOf(this.open);
    this.tell(this.#toldShape);
  }

  tellPurge(): void {
    this.#toldShape = shapeOf(this.open);
    this.tell(wholeStateOf(this.open, true), FrameFlag.syncsOffsets);
  }

  tellToSync(): void {
    this.tell({}, FrameFlag.syncsMessages | FrameFlag.syncsOffsets);
  }

  tellRepeats(): void {
    this.tell({ repeats: this.open.appender.repeatFiles() });
  }

  tellFence(consumerKey: number, generation: number): void {
    this.tell({ fence: [[consumerKey, generation]] });
    if (this.writeRefusal()) return;
    const fence = { isAnswered: false };
    const confirmed = () => {
      fence.isAnswered = true;
      if (this.unconfirmedFence === fence) this.unconfirmedFence = undefined;
      this.open.advanced();
    };
    this.unconfirmedFence = fence;
    this.hub.parts.loop.track(this.#unconfirmed.addWait(0, this.changeCount).catch(ignore).then(confirmed));
    this.changed();
  }

  tell(state: CopiedState, flags = 0): void {
    if (this.#isStopped) return;
    this.#sendChange(FrameKind.state, encodeBody(state), flags, state.repeats !== undefined);
  }

  /** It must neither cut any follower's log nor add to its own. */
  outranked(node: NodeId): void {
    if (!this.#isOutranked)
      this.replica.log(
        'error',
        `Node ${node} has committed messages that this copy lacks, so it gives up the lead.`,
      );
    this.#isOutranked = true;
    this.replica.report('unfit');
  }

  /** Takes from a follower what its own journal has lost, before it replaces theirs. False if the disk refuses. */
  recoverOffsets(entries: readonly Buffer[]): boolean {
    const { offsets } = this.open.stored;
    if (!offsets.mayLackEntries || entries.length === 0) return true;
    try {
      offsets.takeFurther(entries);
      this.open.dirtied();
      return true;
    } catch (error) {
      this.hub.parts.responder.logDiskError(error);
      this.replica.report('unfit');
      return false;
    }
  }

  reportOn(feed: Feed, news: FollowerNews): void {
    this.replica.report(news, feed.node, feed.session?.link.incarnation ?? 0);
    this.tickSoon();
  }

  tickSoon(): void {
    if (!this.isTicking) this.hub.ticks.add(this);
  }

  /** Works out what is committed now, and answers whoever waited for that. */
  changed(): void {
    if (this.#isStopped) return;
    const { replica, open } = this;
    const { log } = open.stored;
    let offset = open.settings.persistMessages ? log.syncedOffset : log.nextOffset;
    let { changeCount } = this;
    let copyCount = 1;
    let better: Feed | undefined;
    if (offset < log.nextOffset) this.#sync();
    for (const feed of this.feeds) {
      if (!feed.isRequired) continue;
      offset = Math.min(offset, feed.ackedOffset);
      changeCount = Math.min(changeCount, feed.ackedChangeCount);
      if (feed.standing === 'inSync') copyCount += 1;
      if (feed.shouldLead) better = feed;
    }
    if (better && !this.#givesWay) {
      const message = `Node ${better.node} has old messages that this copy has lost, so it gives up the lead.`;
      replica.log('error', message);
      replica.report('unfit');
    }
    this.#givesWay = better !== undefined;
    const hasMajority = copyCount >= this.#role.minCopies;
    if (hasMajority) this.#committedChangeCount = Math.max(this.#committedChangeCount, changeCount);
    this.#commit(Math.max(replica.committed, hasMajority ? offset : 0));
    this.#reviewResignation();
    replica.releaseSoon();
    this.tickSoon();
  }

  tick(): boolean {
    if (this.#isStopped) return false;
    const isAwaited = this.replica.tickHeld() || !this.#unconfirmed.isEmpty;
    const isUnfit = this.#isOutranked || this.#givesWay;
    if (isUnfit) this.replica.report('unfit');
    let needsMore = isAwaited || isUnfit || this.#role.isResigning === true;
    for (const feed of this.feeds) needsMore = feed.tick(isAwaited) || needsMore;
    this.#reviewTimeout();
    if (this.#drainedTicks !== undefined && ++this.#drainedTicks >= LAG_TICKS) this.#drainedTicks = undefined;
    this.#reviewResignation();
    return needsMore;
  }

  #commit(offset: number): void {
    const { replica } = this;
    const { responder } = this.hub.parts;
    const changeCount = this.#committedChangeCount;
    const begins =
      !this.isServing && offset >= this.#startOffset && (changeCount > 0 || replica.knowsCommitted);
    const writes = this.#unconfirmed.takeWrites(changeCount >= this.repeatsChangeCount ? offset : -1);
    if (begins) {
      this.isServing = true;
      this.open.stored.offsets.mayLackEntries = false;
      this.open.resume();
    }
    // The stats go first, as a client may ask for them the moment it has its answer.
    if (begins || offset > replica.committed || writes.length > 0) replica.commit(offset);
    for (const write of writes) responder.appended(write);
    this.#unconfirmed.endWaits(offset, changeCount);
    if (begins) replica.report('serving');
  }

  #reviewResignation(): void {
    if (!this.#role.isResigning || this.#drainedTicks !== undefined) return;
    if (!this.#unconfirmed.isEmpty || this.replica.isBusy) return;
    this.#drainedTicks = 0;
    this.replica.report('drained');
  }

  #reviewTimeout(): void {
    const due = this.#due;
    const isMet = this.replica.committed >= due.offset && this.#committedChangeCount >= due.changeCount;
    if (isMet || this.#unconfirmed.isEmpty) {
      this.#due = { offset: this.open.stored.log.nextOffset, changeCount: this.changeCount, ticks: 0 };
    } else if (++due.ticks >= this.hub.timeoutTicks) {
      if (this.#isSyncing && this.open.stored.log.syncedOffset < due.offset) this.replica.report('unfit');
      this.#fail(unconfirmed(`not every copy confirmed it within ${this.hub.limits.writeTimeoutMs} ms.`));
    }
  }

  #countKeepingUp(): number {
    let count = 1;
    for (const feed of this.feeds) if (feed.standing === 'inSync' && !feed.isLagging) count += 1;
    return count;
  }

  #sendWritten(kernel: Kernel, records: readonly number[]): void {
    const { hub } = this;
    const areLent = hub.lendsArena && kernel === hub.parts.arenaKernel;
    this.#toldShape.activeOffset = this.open.stored.log.activeOffset;
    for (const feed of this.feeds) feed.sendWritten(kernel, records, areLent);
  }

  #sendChange(kind: number, body: Uint8Array, flags: number, hasRepeats: boolean): void {
    this.changeCount += 1;
    if (hasRepeats) this.repeatsChangeCount = this.changeCount;
    for (const feed of this.feeds) feed.sendChange(kind, body, flags, hasRepeats);
  }

  #sync(): void {
    const { log } = this.open.stored;
    if (this.#isSyncing) return;
    this.#isSyncing = true;
    const synced = () => {
      this.#isSyncing = false;
      this.changed();
    };
    const failed = (error: unknown) => {
      this.#isSyncing = false;
      this.hub.parts.responder.logDiskError(error);
      if (this.#isStopped) return;
      this.replica.report('unfit');
      this.#fail(unconfirmed(messageOf(error)));
    };
    this.hub.parts.loop.track(log.sync().then(synced, failed));
  }

  #fail(error: BrokerError): void {
    for (const { call } of this.#unconfirmed.takeWrites(Infinity))
      this.hub.parts.responder.failed(call, error);
    this.#unconfirmed.failWaits(error);
    if (!this.#isStopped) this.open.advanced();
  }
}
