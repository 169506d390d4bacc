import type { CopyReport, FollowerRole, LeaderRole, NodeId } from '../../shards/roles.js';
import type { PartitionState } from './cluster-state.js';
import { chooseAmong, elect, isUnwilling, successorsOf } from './elections.js';
import { healthyCopies, type Outlook, withoutStragglers } from './in-sync.js';
import {
  type Copy,
  copyOn,
  isAwaited,
  isJoining,
  isTrusted,
  type Layout,
  NOBODY,
  preferredLeaderOf,
  quorumOf,
  Standing,
  withoutCopy,
  withStanding,
} from './layout.js';
import { wantedCopies } from './moves.js';

/** How long the preferred leader must have been fit before it leads again, and the rest after a failed hand-over. */
export const SETTLING_MS = 5000;
/** Sends wait during a hand-over. It has this long to drain, and as long again to be written. */
const DRAINING_MS = 2000;

export interface LeadingHost extends Outlook {
  nowMs(): number;
  revisit(partition: PartitionState, atMs?: number): void;
  /** Whether a write has just succeeded. A hand-over that cannot be written would only hold sends up. */
  isLogReachable(): boolean;
}

/** What a leader keeps for one partition and one epoch, and what it decides. */
export class Leading {
  readonly epoch: number;
  readonly #host: LeadingHost;
  readonly #partition: PartitionState;
  /** Out of sync in the log, but waited for, since their admission may land. */
  readonly #proposed = new Set<NodeId>();
  /** The incarnation in which each was seen to hold all that is committed. */
  readonly #joined = new Map<NodeId, number>();
  readonly #lagging = new Set<NodeId>();
  readonly #flawed = new Set<NodeId>();
  /** A write decided at this entry lands as the next, or never. */
  #proposedAtEntry = -1;
  #resignation: { readonly dueAtMs: number; isDrained: boolean } | undefined;
  #giveBackAtMs = Infinity;
  #restsUntilMs = 0;

  constructor(host: LeadingHost, partition: PartitionState) {
    this.#host = host;
    this.#partition = partition;
    this.epoch = partition.layout.epoch;
  }

  role(): LeaderRole {
    const { layout } = this.#partition;
    const followers = layout.copies
      .filter(({ node }) => node !== layout.leader)
      .map((copy) => ({ node: copy.node, standing: this.#standingOf(copy) }));
    const isResigning = this.#resignation !== undefined;
    return { kind: 'leader', epoch: this.epoch, followers, minCopies: quorumOf(layout), isResigning };
  }

  hear(report: CopyReport): void {
    if (report.kind === 'drained' && this.#resignation) this.#resignation.isDrained = true;
    if (!('node' in report)) return;
    const { kind, node, incarnation } = report;
    const copy = copyOn(this.#partition.layout, node);
    if (copy === undefined) return;
    const standing = this.#standingOf(copy);
    if (kind === 'lagging') this.#lagging.add(node);
    else this.#lagging.delete(node);
    if (kind === 'flawed') this.#flawed.add(node);
    else if (kind === 'joined') this.#flawed.delete(node);
    if ((kind === 'joined' || kind === 'flawed') && standing === 'joining')
      this.#joined.set(node, incarnation);
    else this.#joined.delete(node);
    if (kind === 'caughtUp' && standing === 'outOfSync') this.#proposed.add(node);
  }

  /** Brings its role up to date. True if it can go no further until the log has another entry. */
  review(): boolean {
    const isInDoubt = this.#reviewProposals();
    return this.#reviewResignation() || isInDoubt;
  }

  /** Call it when a change of the layout has been found needless. A copy that still lags is reported again. */
  rest(): void {
    this.#lagging.clear();
  }

  /** Call it before `next` is written. */
  propose(): void {
    if (this.#proposed.size > 0) this.#proposedAtEntry = this.#host.state.entry;
  }

  /** The layout that it has, if that needs no change. */
  next(isUnfit: boolean, turn: number): Layout {
    const host = this.#host;
    let { layout } = this.#partition;
    const successor = isUnfit || this.#mayHandOver() ? this.#successor(isUnfit, turn) : undefined;
    if (successor !== undefined)
      return elect(host, isUnfit ? withStanding(layout, host.self, Standing.damaged) : layout, successor);
    for (const [node, incarnation] of this.#joined) {
      if (host.state.nodes.get(node)?.incarnation === incarnation && this.#isAdmissible(node))
        layout = withStanding(layout, node, Standing.trusted);
    }
    layout = withoutStragglers(host, layout, this.#lagging);
    return layout.leaving !== host.self && this.#mayDropLeaving(layout)
      ? withoutCopy(layout, layout.leaving)
      : layout;
  }

  #standingOf(copy: Copy): FollowerRole['standing'] {
    if (isTrusted(copy)) return 'inSync';
    return isAwaited(copy) || this.#proposed.has(copy.node) ? 'joining' : 'outOfSync';
  }

  #isAdmissible(node: NodeId): boolean {
    const { self, state, reach } = this.#host;
    return state.isUp(node) && reach.sees(self, node) === true && !this.#lagging.has(node);
  }

  #reviewProposals(): boolean {
    const { layout } = this.#partition;
    let isInDoubt = false;
    for (const node of this.#proposed) {
      const copy = copyOn(layout, node);
      if (copy === undefined || isAwaited(copy)) this.#proposed.delete(node);
      else if (this.#isAdmissible(node)) continue;
      else if (this.#host.state.entry > this.#proposedAtEntry) this.#proposed.delete(node);
      else isInDoubt = true;
    }
    for (const node of this.#joined.keys()) {
      const copy = copyOn(layout, node);
      if (copy === undefined || this.#standingOf(copy) !== 'joining') this.#joined.delete(node);
    }
    return isInDoubt;
  }

  #reviewResignation(): boolean {
    const host = this.#host;
    const nowMs = host.nowMs();
    const successor = this.#successor(false, 0);
    if (successor === undefined) {
      this.#resignation = undefined;
      this.#giveBackAtMs = Infinity;
      return false;
    }
    if (this.#resignation && nowMs >= this.#resignation.dueAtMs + DRAINING_MS) {
      this.#resignation = undefined;
      this.#restsUntilMs = nowMs + SETTLING_MS;
    }
    if (this.#resignation === undefined) {
      this.#giveBackAtMs = Math.min(this.#giveBackAtMs, nowMs + SETTLING_MS);
      const startAtMs = Math.max(this.#restsUntilMs, this.#mustGo() ? 0 : this.#giveBackAtMs);
      if (nowMs < startAtMs) {
        host.revisit(this.#partition, startAtMs);
        return false;
      }
      if (!host.isLogReachable()) return true;
      this.#resignation = { dueAtMs: nowMs + DRAINING_MS, isDrained: false };
    }
    const { dueAtMs } = this.#resignation;
    host.revisit(this.#partition, nowMs < dueAtMs ? dueAtMs : dueAtMs + DRAINING_MS);
    return false;
  }

  /** Writes still in flight would lose their answers, which only a node that is about to stop accepts. */
  #mayHandOver(): boolean {
    const { self, state, nowMs } = this.#host;
    if (this.#resignation === undefined) return false;
    return this.#resignation.isDrained || (!state.isUp(self) && nowMs() >= this.#resignation.dueAtMs);
  }

  #mustGo(): boolean {
    const { self, state } = this.#host;
    const { layout } = this.#partition;
    const isLeaving = layout.leaving === self && !layout.copies.some(isJoining);
    return isLeaving || !state.isUp(self) || state.nodes.get(self)?.isDraining === true;
  }

  #successor(isUnfit: boolean, turn: number): NodeId | undefined {
    const host = this.#host;
    const { layout } = this.#partition;
    const preferred = preferredLeaderOf(layout);
    const isUrgent = isUnfit || !host.state.isUp(host.self);
    const mustGo = isUrgent || this.#mustGo();
    if (!mustGo && preferred === host.self) return undefined;
    const fit = successorsOf(host, layout).filter((node) => isUnfit || this.#isAdmissible(node));
    if (isUrgent) return chooseAmong(host, layout, fit, turn);
    const willing = fit.filter((node) => !isUnwilling(host, layout, node) && !this.#flawed.has(node));
    if (mustGo) return chooseAmong(host, layout, willing, turn);
    return willing.includes(preferred) ? preferred : undefined;
  }

  #mayDropLeaving(layout: Layout): boolean {
    if (layout.leaving === NOBODY || layout.copies.some(isJoining)) return false;
    const { state } = this.#host;
    const topic = state.topic(this.#partition);
    if (topic === undefined || layout.copies.length <= wantedCopies(state, topic)) return false;
    const after = withoutCopy(layout, layout.leaving);
    return healthyCopies(this.#host, after, this.#lagging).length >= quorumOf(after);
  }
}
