import type { NodeCalls } from '../../core/cluster.js';
import type { Replication } from '../../shards/replication.js';
import type { LogEnd, NodeId, PartitionIds } from '../../shards/roles.js';
import type { StoredNode } from './changes.js';
import type { ClusterState, PartitionState } from './cluster-state.js';
import { type Copy, isAwaited, isTrusted, type Layout, quorumOf, Standing, votersOf } from './layout.js';
import { cheapest } from './placement.js';

const CALL = 'leaders.ends';
const PARTITIONS_PER_CALL = 5000;
const RETRY_MS = 500;
/** How long a majority that has restarted waits for the other copies, which may have more. */
export const STRAGGLER_WAIT_MS = 10_000;

interface Answer {
  readonly incarnation: number;
  readonly ends: readonly (LogEnd | undefined | null)[];
}

/** It holds for one epoch. */
interface Inquiry {
  readonly epoch: number;
  hasMajoritySinceMs: number;
  readonly asked: Map<NodeId, { incarnation?: number; end?: LogEnd | undefined; retryAtMs: number }>;
}

export interface BestLogHost {
  readonly self: Pick<StoredNode, 'id' | 'incarnation'>;
  readonly state: ClusterState;
  readonly calls: NodeCalls;
  readonly shards: Pick<Replication, 'logEnds'>;
  nowMs(): number;
  /** Asks for another look at the partition, at once or at that time. */
  revisit(partition: PartitionState, atMs?: number): void;
}

/** Finds a leader for a partition of which no trusted copy is left, by asking the others how much they have. */
export class BestLog {
  readonly #host: BestLogHost;
  readonly #inquiries = new Map<PartitionState, Inquiry>();
  readonly #unasked = new Map<NodeId, [PartitionState, Inquiry][]>();

  constructor(host: BestLogHost) {
    this.#host = host;
    host.calls.handle<PartitionIds[]>(CALL, (partitions) => this.#answer(partitions));
  }

  forget(partition: PartitionState): void {
    this.#inquiries.delete(partition);
  }

  /** Undefined until all who must be heard have been. */
  choose(partition: PartitionState): NodeId | undefined {
    const { layout } = partition;
    let inquiry = this.#inquiries.get(partition);
    if (inquiry?.epoch !== layout.epoch) {
      inquiry = { epoch: layout.epoch, hasMajoritySinceMs: Infinity, asked: new Map() };
      this.#inquiries.set(partition, inquiry);
    }
    const candidates = this.#candidates(partition, inquiry);
    const isAnyAbsent = candidates.length < membersOf(layout).length;
    if (candidates.length <= (isAnyAbsent ? 0 : 1)) return candidates[0]?.node;
    // One that is behind cannot lead, but it can show that those who could have lost their files.
    const witnesses = isAnyAbsent
      ? layout.copies.filter(({ node }) => this.#host.state.isUp(node))
      : candidates;
    const unheard = witnesses.filter(({ node }) => !this.#hasHeard(partition, inquiry, node));
    if (unheard.length > 0) return undefined;
    const ends = witnesses.flatMap(({ node }) => inquiry.asked.get(node)?.end ?? []);
    const intact = candidates.filter(({ node }) => !hasLostHistory(inquiry.asked.get(node)?.end, ends));
    // A process that ended on a running machine lost nothing, whereas a longer log may still lack a commit or a purge.
    return cheapest(intact, ({ node, standing }) => {
      const end = inquiry.asked.get(node)?.end;
      if (end === undefined) return [2];
      const isWhole =
        standing <= Standing.restarted && ends.every(({ committed }) => committed <= end.nextOffset);
      return [Number(!isWhole), -end.lastEpoch, -end.nextOffset, standing];
    })?.node;
  }

  /** Sends the questions that `choose` has gathered. */
  ask(): void {
    for (const [node, questions] of this.#unasked)
      while (questions.length > 0) void this.#ask(node, questions.splice(0, PARTITIONS_PER_CALL));
    this.#unasked.clear();
  }

  #candidates(partition: PartitionState, inquiry: Inquiry): Copy[] {
    const { state, nowMs, revisit } = this.#host;
    const { layout } = partition;
    if (layout.copies.some((copy) => isTrusted(copy) && !state.isDown(copy.node))) return [];
    const members = membersOf(layout);
    const present = members.filter(({ node }) => state.isUp(node));
    if (present.length === members.length) return present;
    const quorum = quorumOf(layout);
    const countUpTo = (worst: Standing) => present.filter(({ standing }) => standing <= worst).length;
    if (countUpTo(Standing.stopped) >= quorum) return present;
    const upCount = votersOf(layout).filter(({ node }) => state.isUp(node)).length;
    // With neither a clean stop nor a majority, one machine's loss of power could undo what was acknowledged.
    if ((countUpTo(Standing.stopped) > 0 ? upCount : countUpTo(Standing.rebooted)) < quorum) {
      inquiry.hasMajoritySinceMs = Infinity;
      return [];
    }
    inquiry.hasMajoritySinceMs = Math.min(inquiry.hasMajoritySinceMs, nowMs());
    const dueAtMs = inquiry.hasMajoritySinceMs + STRAGGLER_WAIT_MS;
    if (nowMs() >= dueAtMs) return present;
    revisit(partition, dueAtMs);
    return [];
  }

  #hasHeard(partition: PartitionState, inquiry: Inquiry, node: NodeId): boolean {
    const { state, nowMs, revisit } = this.#host;
    const asked = inquiry.asked.get(node);
    if (asked && asked.incarnation === state.nodes.get(node)?.incarnation) return true;
    if (asked && nowMs() < asked.retryAtMs) {
      if (asked.retryAtMs < Infinity) revisit(partition, asked.retryAtMs);
      return false;
    }
    inquiry.asked.set(node, { retryAtMs: Infinity });
    const questions = this.#unasked.get(node) ?? [];
    questions.push([partition, inquiry]);
    this.#unasked.set(node, questions);
    return false;
  }

  async #ask(node: NodeId, questions: [PartitionState, Inquiry][]): Promise<void> {
    const { self, calls, nowMs, revisit } = this.#host;
    const ids = questions.map(([{ streamId, topicId, partitionId }]) => ({ streamId, topicId, partitionId }));
    const asking = node === self.id ? this.#answer(ids) : calls.call<Answer>(node, CALL, ids);
    const answer = await asking.catch(() => undefined);
    const retryAtMs = nowMs() + RETRY_MS;
    for (const [index, [partition, inquiry]] of questions.entries()) {
      const heard = answer && { incarnation: answer.incarnation, end: answer.ends[index] ?? undefined };
      inquiry.asked.set(node, { ...heard, retryAtMs });
      revisit(partition);
    }
  }

  async #answer(partitions: PartitionIds[]): Promise<Answer> {
    return { incarnation: this.#host.self.incarnation, ends: await this.#host.shards.logEnds(partitions) };
  }
}

/** It knows of no epoch, as after the loss of its directory, and another copy has more. */
function hasLostHistory(end: LogEnd | undefined, ends: readonly LogEnd[]): boolean {
  return (
    end?.lastEpoch === 0 && ends.some((other) => other.lastEpoch > 0 || other.nextOffset > end.nextOffset)
  );
}

/** Only when every copy in sync was wiped or removed may another lead. */
function membersOf(layout: Layout): readonly Copy[] {
  return layout.copies.some(isAwaited) ? layout.copies.filter(isAwaited) : layout.copies;
}
