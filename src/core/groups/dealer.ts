import { BrokerError } from '../../protocol/errors.js';
import type { NodeId } from '../../shards/roles.js';
import type { Progress } from '../views/messages.js';
import { type Deal, type DealtMember, NO_DEAL, type NodeReport } from './deal.js';
import { Group, isSettled } from './group.js';

/** Each term has this many generations to itself. A dealer that needs more goes on, and the next one starts above it. */
const TERM_SPAN = 2 ** 22;
/** A node's news is fetched in one round, the revocations go out in the next, and the moves that they allow in the third. */
const ROUNDS_TO_ANSWER = 3;
const RETRY_MS = 100;

export interface DealerIo {
  readonly term: number;
  /** Those that are up in that term. */
  readonly nodeIds: readonly NodeId[];
  readonly moveTimeoutMs: number;
  /** How long the members of a node that is up but does not answer stay members. */
  readonly memberTimeoutMs: number;
  nowMs(): number;
  partitionCount(): number;
  exchange(nodeId: NodeId, deal: Deal | undefined): Promise<NodeReport>;
}

interface Waiter {
  readonly nodeId: NodeId;
  readonly lastRound: number;
  resolve(): void;
  reject(error: Error): void;
}

function notDealt(): BrokerError {
  return new BrokerError('notLeader', "This node cannot deal the group's partitions now.");
}

/**
 * Deals one group's partitions for the cluster, for one term. It works in rounds, one at a time, so that a report is
 * never older than the deal that it is judged by. It keeps nothing that the next dealer cannot learn from the nodes.
 */
export class Dealer {
  readonly #io: DealerIo;
  readonly #reports = new Map<NodeId, NodeReport>();
  readonly #unreachedSinceMs = new Map<NodeId, number>();
  /** The nodes of the next round. */
  readonly #due: Set<NodeId>;
  /** By session. */
  #seats = new Map<number, Omit<DealtMember, 'id'>>();
  #group: Group<number> | undefined;
  #deal: Deal | undefined;
  #waiters: Waiter[] = [];
  #round = 0;
  #generation = 0;
  #fence = 0;
  #timer: NodeJS.Timeout | undefined;
  #isRunning = false;
  #hasEnded = false;

  constructor(io: DealerIo) {
    this.#io = io;
    this.#due = new Set(io.nodeIds);
  }

  /** Resolves once the node's news has been dealt with, and every node that answers has heard the outcome. */
  hear(nodeId: NodeId): Promise<void> {
    if (!this.#io.nodeIds.includes(nodeId)) return Promise.reject(notDealt());
    const lastRound = this.#round + ROUNDS_TO_ANSWER;
    const dealt = new Promise<void>((resolve, reject) =>
      this.#waiters.push({ nodeId, lastRound, resolve, reject }),
    );
    this.#due.add(nodeId);
    void this.#run();
    return dealt;
  }

  resize(): void {
    this.#group?.resize(this.#io.partitionCount());
    this.#publish();
    void this.#run();
  }

  end(): void {
    this.#hasEnded = true;
    clearTimeout(this.#timer);
    for (const { reject } of this.#waiters.splice(0)) reject(notDealt());
  }

  async #run(): Promise<void> {
    if (this.#isRunning) return;
    this.#isRunning = true;
    clearTimeout(this.#timer);
    do {
      const nodeIds = [...this.#due];
      this.#due.clear();
      this.#round += 1;
      await Promise.all(nodeIds.map((nodeId) => this.#exchange(nodeId)));
      if (this.#hasEnded) return;
      this.#judge();
      this.#answer();
    } while (this.#due.size > 0);
    this.#isRunning = false;
    if (this.#unreachedSinceMs.size === 0 && !this.#deal?.claims.some(([, , revokedAt]) => revokedAt)) return;
    this.#timer = setTimeout(() => {
      for (const nodeId of this.#unreachedSinceMs.keys()) this.#due.add(nodeId);
      void this.#run();
    }, RETRY_MS).unref();
  }

  async #exchange(nodeId: NodeId): Promise<void> {
    try {
      this.#reports.set(nodeId, await this.#io.exchange(nodeId, this.#deal));
      this.#unreachedSinceMs.delete(nodeId);
    } catch {
      if (!this.#unreachedSinceMs.has(nodeId)) this.#unreachedSinceMs.set(nodeId, this.#io.nowMs());
    }
  }

  #judge(): void {
    const heard = Math.max(0, ...[...this.#reports.values()].map(({ generation }) => generation));
    if (this.#group !== undefined && heard > this.#generation) {
      // A node that was out of reach knows of a later deal than this dealer began with.
      this.#group = undefined;
      this.#deal = undefined;
      for (const nodeId of this.#io.nodeIds) this.#due.add(nodeId);
      return;
    }
    const group = this.#group ?? this.#takeOver(heard);
    this.#release(group);
    group.expireMoves();
    this.#seat(group);
    this.#publish();
  }

  #takeOver(heard: number): Group<number> {
    const { term, moveTimeoutMs, nowMs } = this.#io;
    let last = NO_DEAL;
    for (const { deal } of this.#reports.values()) if (deal && deal.generation > last.generation) last = deal;
    this.#generation = Math.max(term, Math.floor(heard / TERM_SPAN) + 1) * TERM_SPAN;
    this.#fence = this.#generation;
    this.#seats = new Map(last.members.map((member) => [member.session, member]));
    this.#group = new Group<number>(this.#io.partitionCount(), moveTimeoutMs, {
      nowMs,
      nextGeneration: () => ++this.#generation,
      revoked() {},
      isRemote: () => true,
    });
    this.#group.resume(
      last.members.map(({ id, session }) => [id, session]),
      last.claims,
    );
    return this.#group;
  }

  /** A member may poll on one connection and commit on another, so their progress is judged together. */
  #release(group: Group<number>): void {
    const reported = new Map<number, Progress[]>();
    for (const progress of [...this.#reports.values()].flatMap((report) => report.progress))
      reported.set(progress.partitionId, [...(reported.get(progress.partitionId) ?? []), progress]);
    for (const { partitionId, revokedAt, owner } of [...group.claims]) {
      const isHeard = revokedAt !== 0 && this.#haveAllHeard(revokedAt);
      if (!isHeard || this.#unreachedSinceMs.has(this.#seats.get(owner.client)?.nodeId ?? 0)) continue;
      const all = (reported.get(partitionId) ?? []).filter((each) => each.revokedAt === revokedAt);
      const together = {
        pollsInFlight: all.reduce((sum, each) => sum + each.pollsInFlight, 0),
        polledOffset: Math.max(-1, ...all.map((each) => each.polledOffset)),
        committedOffset: Math.max(-1, ...all.map((each) => each.committedOffset)),
      };
      if (isSettled(together)) group.release(partitionId, revokedAt);
    }
  }

  #haveAllHeard(generation: number): boolean {
    return this.#io.nodeIds.every(
      (id) => this.#unreachedSinceMs.has(id) || (this.#reports.get(id)?.generation ?? 0) >= generation,
    );
  }

  #seat(group: Group<number>): void {
    const seats = new Map<number, Omit<DealtMember, 'id'>>();
    for (const [session, seat] of this.#seats) {
      const sinceMs = this.#unreachedSinceMs.get(seat.nodeId);
      if (sinceMs !== undefined && this.#io.nowMs() - sinceMs < this.#io.memberTimeoutMs)
        seats.set(session, seat);
    }
    for (const [nodeId, { joiners }] of this.#reports) {
      if (this.#unreachedSinceMs.has(nodeId)) continue;
      for (const { session, userId } of joiners) seats.set(session, { session, userId, nodeId });
    }
    this.#seats = seats;
    group.leave([...group.members.keys()].filter((session) => !seats.has(session)));
    for (const session of seats.keys()) group.join(session);
  }

  #publish(): void {
    const group = this.#group;
    if (group === undefined || group.generation === this.#deal?.generation) return;
    this.#deal = {
      generation: group.generation,
      fence: this.#fence,
      members: [...group.members.values()].map(
        ({ id, client }) => ({ ...this.#seats.get(client), id }) as DealtMember,
      ),
      claims: group.claims.map(({ owner, generation, revokedAt }) => [owner.id, generation, revokedAt]),
    };
    for (const nodeId of this.#io.nodeIds) this.#due.add(nodeId);
  }

  #answer(): void {
    const isDone = ({ lastRound }: Waiter) => this.#due.size === 0 || lastRound <= this.#round;
    const done = this.#waiters.filter(isDone);
    this.#waiters = this.#waiters.filter((waiter) => !isDone(waiter));
    for (const { nodeId, resolve, reject } of done) {
      if (this.#unreachedSinceMs.has(nodeId) || this.#deal === undefined) reject(notDealt());
      else resolve();
    }
  }
}
