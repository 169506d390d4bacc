import { messageOf } from '../../../base/errors.js';
import { LogError } from '../../../log/errors.js';
import { BrokerError } from '../../../protocol/errors.js';
import type { AppendRequest } from '../../messages.js';
import type { PartitionSpec } from '../../partitions.js';
import { beginFromShard, FromShard, REPORT_KINDS } from '../../replication-messages.js';
import type { CopyReport, NodeId, Role } from '../../roles.js';
import type { OpenPartition } from '../open-partition.js';
import { Follower } from './follower.js';
import type { Frame } from './frames.js';
import { type Admission, HeldCalls } from './held-calls.js';
import { Leader } from './leader.js';
import { Mender } from './mender.js';
import { leaderChanged, notLeader } from './refusals.js';
import type { Session } from './session.js';
import type { ShardReplication } from './shard-replication.js';

export interface ReplicaOwner {
  /** Whether it is doing something that no other call may meet. */
  readonly isOccupied: boolean;
  /** Runs it now, or when it is no longer occupied. */
  inTurn(run: () => void): void;
  /** That may occupy it. */
  writeEarlierSends(): void;
  /** It is occupied until `work` resolves. */
  alone(work: Promise<unknown>): void;
  /** Each of these closes the partition and opens it again. */
  cut(offset: number): Promise<void>;
  wipe(firstOffset: number): Promise<void>;
}

/** This node's copy of one partition of a cluster, through all its roles. */
export class Replica {
  readonly hub: ShardReplication;
  readonly spec: PartitionSpec;
  readonly held = new HeldCalls((isWrite) => this.leader?.admit(isWrite) ?? notLeader());
  leader: Leader | undefined;
  /** No leader will ever cut what lies below it. It is not kept across a restart. */
  committed = 0;
  /** False until a leader has told it, or has been this copy. */
  knowsCommitted = false;
  /** How often in a row it has failed as a follower. */
  failureCount = 0;
  readonly #handle: number;
  readonly #owner: ReplicaOwner;
  #role: Role = { kind: 'idle' };
  #follower: Follower | undefined;
  #open: OpenPartition | undefined;
  #mender: Mender | undefined;
  #unfitAtMs = -Infinity;

  constructor(hub: ShardReplication, owner: ReplicaOwner, handle: number, spec: PartitionSpec) {
    this.hub = hub;
    this.#owner = owner;
    this.#handle = handle;
    this.spec = spec;
  }

  get isBusy(): boolean {
    return this.#owner.isOccupied;
  }

  get isServing(): boolean {
    return this.leader?.isServing === true;
  }

  /** For use while it is open. */
  get mender(): Mender {
    return this.#mender as Mender;
  }

  /** The partition has been recovered, and does not serve yet. */
  opened(open: OpenPartition): void {
    const { log } = open.stored;
    this.#open = open;
    this.#mender = new Mender(this, log);
    this.knowsCommitted &&= this.committed <= log.nextOffset;
    this.committed = Math.min(this.committed, log.nextOffset);
    log.isFollowing = true;
    open.lane.close(notLeader);
    open.commit(this.committed);
  }

  /** The partition is about to be closed. */
  closing(): void {
    this.#endRole();
    this.#open = undefined;
  }

  /** It is being destroyed, or the shard is stopping. */
  end(): void {
    this.#role = { kind: 'idle' };
    this.closing();
    this.hub.remove(this.#handle);
  }

  /** If it says to wait, it calls `retry` later. See `HeldCalls.admit`. */
  admit(isWrite: boolean, clientId: number | undefined, retry: () => void): Admission {
    const admission = this.held.admit(isWrite, clientId);
    if (admission !== 'wait') return admission;
    this.held.hold(isWrite, clientId, retry);
    this.leader?.tickSoon();
    return admission;
  }

  /** The old role ends at once, as what keeps the partition busy may be waiting for its copies. */
  assign(role: Role): void {
    const follower = this.#follower;
    this.#owner.writeEarlierSends();
    this.#role = role;
    if (role.kind === 'leader' && role.epoch === this.leader?.epoch) this.leader.update(role);
    else if (
      !(role.kind === 'follower' && role.epoch === follower?.epoch && role.leader === follower.leader)
    ) {
      this.#endRole();
      this.#owner.inTurn(() => this.#beginRole());
    }
  }

  linkChanged(node: NodeId): void {
    this.leader?.linkChanged(node);
    if (this.#follower?.leader === node) this.#follower.greet();
  }

  /** It releases the frame. */
  hear(frame: Frame): void {
    const follower = this.#follower;
    if (follower === undefined) {
      this.leader?.hear(frame);
      if (this.leader) this.mender.resume();
      this.hub.release(frame);
    } else if (this.#owner.isOccupied) this.#hearInTurn(follower, frame);
    else follower.hear(frame);
  }

  #hearInTurn(follower: Follower, frame: Frame): void {
    this.#owner.inTurn(() => follower.hear(frame));
  }

  inTurn(run: () => void): void {
    this.#owner.inTurn(run);
  }

  alone(work: Promise<unknown>): void {
    this.#owner.alone(work);
  }

  /** Cuts the log at `offset`, or empties it and starts there. Then it takes up its role again. */
  rebuild(how: 'cut' | 'wipe', offset: number): void {
    const { log } = this.#open?.stored ?? {};
    const hasData = log !== undefined && log.sizeBytes > 0;
    if (hasData && how === 'cut')
      this.log('info', `Dropping the messages from offset ${offset} on, to follow the leader.`);
    else if (hasData) this.log('info', "Removing this node's copy of a partition, which other nodes hold.");
    this.#endRole();
    let hasFailed = false;
    const failed = (error: unknown) => {
      if (!(error instanceof LogError || error instanceof BrokerError)) throw error;
      this.log('error', `A copy could not be brought in line with its leader. ${messageOf(error)}`);
      hasFailed = true;
    };
    this.#owner.alone(this.#owner[how](offset).catch(failed));
    if (this.#role.kind !== 'removed') this.#owner.inTurn(() => this.#beginRole(hasFailed));
  }

  /** It has damage that cannot be mended in place. */
  seekRefill(): void {
    if (this.leader) this.report('unfit');
    else this.#follower?.greet();
  }

  sessionsWith(offset: number): Session[] {
    const session = this.#follower?.session;
    return this.leader?.sessionsWith(offset) ?? (session ? [session] : []);
  }

  commit(offset: number): void {
    this.committed = offset;
    this.knowsCommitted = true;
    this.#open?.commit(offset);
  }

  /** A send has been stored, or repeats one that was. */
  answerWhenCommitted(request: AppendRequest): void {
    if (this.leader) this.leader.hold(request);
    else this.hub.parts.responder.failed(request.call, leaderChanged());
  }

  /**
   * Removes messages here and then on the followers. All is committed first, so that no copy's start can pass the end
   * of the next leader's log.
   */
  async removing(remove: () => Promise<void>, isPurge: boolean): Promise<void> {
    const leader = this.writingLeader();
    await leader.whenCommitted(leader.open.stored.log.nextOffset);
    try {
      await remove();
    } finally {
      if (isPurge) leader.tellPurge();
      else leader.tellRemoval();
    }
    await leader.whenCommitted();
  }

  /** Throws unless a change that is made now can be committed. */
  writingLeader(): Leader {
    const refusal = this.leader ? this.leader.writeRefusal() : notLeader();
    if (refusal) throw refusal;
    return this.leader as Leader;
  }

  /** The disk has refused a write. */
  writeFailed(error: unknown): void {
    if (error instanceof LogError && (error.code === 'DISK_FULL' || error.code === 'IO'))
      this.report('unfit');
  }

  readonly releaseSoon = (): void => {
    if (!this.held.isEmpty) this.hub.releaseSoon(this);
  };

  releaseHeld(): void {
    this.held.release(this.hub.timeoutTicks, (isSend) => {
      if (!isSend) this.#owner.writeEarlierSends();
      return !this.#owner.isOccupied;
    });
  }

  /** True if any call is held. */
  tickHeld(): boolean {
    this.held.tick();
    this.releaseSoon();
    return !this.held.isEmpty;
  }

  report(kind: CopyReport['kind'], node = 0, incarnation = 0): void {
    const { limits, parts } = this.hub;
    if (kind === 'unfit') {
      const nowMs = parts.loop.scheduler.nowMs();
      if (nowMs - this.#unfitAtMs < limits.lagMs) return;
      this.#unfitAtMs = nowMs;
    }
    const out = beginFromShard(parts.responder.newsForMain(), FromShard.report, 5).put(this.#handle);
    out.put(REPORT_KINDS.indexOf(kind)).put('epoch' in this.#role ? this.#role.epoch : 0);
    out.put(node).put(incarnation);
  }

  reportLags(): void {
    for (const { node, session, ackedOffset, isLive } of this.leader?.feeds ?? []) {
      const offsetCount = Math.max(0, this.committed - Math.max(ackedOffset, this.#open?.firstOffset ?? 0));
      if (isLive && offsetCount === 0) continue;
      const out = beginFromShard(this.hub.parts.responder.newsForMain(), FromShard.lag, 4).put(this.#handle);
      out.put(node).put(offsetCount);
      out.put(session ? 1 : 0);
    }
  }

  log(level: 'info' | 'warn' | 'error', message: string): void {
    const { streamId, topicId, partitionId } = this.spec;
    this.hub.parts.responder.report(level, message, { streamId, topicId, partitionId });
  }

  #beginRole(restsFirst = false): void {
    const role = this.#role;
    const open = this.#open;
    if (this.leader || this.#follower || role.kind === 'idle') return;
    this.#unfitAtMs = -Infinity;
    if (role.kind === 'removed') {
      if (!open?.isEmpty) this.rebuild('wipe', 0);
    } else if (open === undefined) this.report('unfit');
    else if (role.kind === 'follower') {
      this.#follower = new Follower(this, open, role.epoch, role.leader);
      if (restsFirst) this.#follower.rest();
      else this.#follower.greet();
    } else {
      this.leader = new Leader(this, open, role);
      this.leader.update(role);
    }
  }

  #endRole(): void {
    const { leader } = this;
    this.#follower?.stop();
    this.#follower = undefined;
    this.leader = undefined;
    this.#mender?.giveUp();
    if (leader === undefined) return;
    leader.stop();
    leader.open.suspend(notLeader);
    this.releaseSoon();
  }
}
