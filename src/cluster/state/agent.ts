import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import type { NodeCalls } from '../../core/cluster.js';
import type { Scheduler, Timer } from '../../ring/scheduler.js';
import type { Replication } from '../../shards/replication.js';
import type { CopyReport, PartitionIds, Role, RoleChange } from '../../shards/roles.js';
import { Assignments } from './assignments.js';
import { BestLog } from './best-log.js';
import type { ClusterChange, StoredNode } from './changes.js';
import type { ClusterState, PartitionState, Touched } from './cluster-state.js';
import { elect, replacementFor, successorsOf } from './elections.js';
import {
  copyOn,
  isAwaited,
  isTrusted,
  type Layout,
  NOBODY,
  quorumOf,
  Standing,
  votersOf,
  withStanding,
} from './layout.js';
import { Leading, type LeadingHost } from './leading.js';
import { setNodeStatus } from './membership.js';
import { Mover } from './mover.js';
import { Reach } from './reach.js';

const RETRY_MS = 200;
const FRESH_WRITE_MS = 1000;
/** Late news of links can make two nodes depose each other's leaders. One that was overruled waits for this long. */
const OVERRULED_MS = 1000;
const HAND_OVER_MS = 15_000;
const IDLE: Role = { kind: 'idle' };
const REMOVED: Role = { kind: 'removed' };

export interface ClusterLog {
  /**
   * Catches up, and appends what `decide` returns as the very next entry; if another comes first, it asks again. It resolves
   * once that is applied here, or at once for no changes. After a rejection the entry may still land, but only in that place.
   */
  append(decide: () => ClusterChange[] | undefined): Promise<unknown>;
}

export interface AgentOptions {
  /** As it joined. */
  readonly self: Pick<StoredNode, 'id' | 'incarnation'>;
  readonly state: ClusterState;
  readonly log: ClusterLog;
  /** Its `onLink` must tell of every link that is up. */
  readonly calls: NodeCalls;
  readonly shards: Pick<Replication, 'assign' | 'logEnds'>;
  readonly scheduler: Pick<Scheduler, 'nowMs' | 'setImmediate' | 'setTimeout' | 'clearTimeout'>;
  readonly logger?: Pick<Logger, 'debug'>;
  /** How many partitions may be copied to new nodes at once, in the whole cluster. */
  readonly maxMoves?: number;
}

/**
 * One node's part in leadership: it turns the state into roles for the shards, and their reports and the news of links into
 * entries. It looks only at partitions to which something has happened.
 */
export class Agent {
  readonly #options: AgentOptions;
  readonly #host: LeadingHost;
  readonly #bestLog: BestLog;
  readonly #mover: Mover;
  readonly #stopListening: () => void;
  /** The last that was assigned, as JSON. */
  readonly #roles = new Map<PartitionState, string>();
  readonly #led = new Map<PartitionState, Leading>();
  readonly #unfit = new Set<PartitionState>();
  /** The last election that this node called. */
  readonly #called = new Map<PartitionState, { readonly epoch: number; readonly atMs: number }>();
  /** To look at in the next step, at the alarm, and in the next write. */
  readonly #stirred = new Set<PartitionState>();
  readonly #sleeping = new Set<PartitionState>();
  readonly #wanting = new Set<PartitionState>();
  #isAllStirred = true;
  #isStepDue = false;
  #isWriting = false;
  #isStopped = false;
  #wroteAtMs = -Infinity;
  #alarm: { readonly atMs: number; readonly timer: Timer } | undefined;
  #retry: Timer | undefined;
  #afterStep: (() => void) | undefined;

  constructor(options: AgentOptions) {
    const { self, state, calls, shards, scheduler } = options;
    this.#options = options;
    const nowMs = () => scheduler.nowMs();
    const revisit = (partition: PartitionState, atMs?: number) => this.#revisit(partition, atMs);
    const reach = new Reach(self.id, calls, () => this.#stirAll());
    const isLogReachable = () => nowMs() - this.#wroteAtMs < FRESH_WRITE_MS;
    this.#host = { self: self.id, state, reach, nowMs, revisit, isLogReachable };
    this.#bestLog = new BestLog({ self, state, calls, shards, nowMs, revisit });
    this.#mover = new Mover(options);
    this.#stopListening = state.onChange((touched) => this.#changed(touched));
    this.#stirAll();
  }

  /** For a partition that was opened after it might have been given its role. */
  opened(ids: PartitionIds): void {
    const partition = this.#options.state.partition(ids);
    if (partition === undefined) return;
    this.#roles.delete(partition);
    this.#revisit(partition);
  }

  hear(reports: readonly CopyReport[]): void {
    for (const report of reports) {
      const partition = this.#options.state.partition(report.partition);
      if (partition === undefined || report.kind === 'serving') continue;
      const leading = this.#led.get(partition);
      if (report.kind === 'unfit') this.#unfit.add(partition);
      else if (leading?.epoch === report.epoch) leading.hear(report);
      this.#revisit(partition);
    }
  }

  /** Marks the node as stopping, and waits until no partition needs it that could do without. False if it gave up. */
  async handOver(timeoutMs = HAND_OVER_MS): Promise<boolean> {
    const { self, state, log, scheduler } = this.#options;
    let timer: Timer | undefined;
    const isDone = await new Promise<boolean>((resolve) => {
      timer = scheduler.setTimeout(() => resolve(false), timeoutMs);
      const wait = () => {
        this.#wroteAtMs = scheduler.nowMs();
        this.#afterStep = () => {
          for (const { layout } of state.partitions()) if (this.#isNeededFor(layout)) return;
          resolve(true);
        };
        this.#stirAll();
      };
      log
        .append(() => setNodeStatus(state, self.id, self.incarnation, 'stopping'))
        .then(wait, () => resolve(false));
    });
    scheduler.clearTimeout(timer);
    this.#afterStep = undefined;
    return isDone;
  }

  stop(): void {
    this.#isStopped = true;
    for (const timer of [this.#alarm?.timer, this.#retry]) this.#options.scheduler.clearTimeout(timer);
    this.#stopListening();
    this.#host.reach.stop();
    this.#mover.stop();
  }

  #isNeededFor(layout: Layout): boolean {
    const { self, state } = this.#host;
    const own = copyOn(layout, self);
    if (own === undefined || !isAwaited(own)) return false;
    if (layout.leader === self && successorsOf(this.#host, layout).length > 0) return true;
    // A node that has just returned counts, though it may have no link yet.
    const staying = votersOf(layout).filter(({ node }) => state.isUp(node));
    return layout.leader !== NOBODY && staying.length >= quorumOf(layout);
  }

  #changed({ hasNodes, hasTopics, partitions }: Touched): void {
    if (hasNodes) this.#stirAll();
    for (const partition of partitions) this.#revisit(partition);
    // Those that wait for any entry at all.
    for (const partition of this.#wanting) this.#revisit(partition);
    if (hasNodes || hasTopics || partitions.length > 0) this.#mover.wake();
  }

  #stirAll(): void {
    this.#isAllStirred = true;
    this.#stepSoon();
  }

  #revisit(partition: PartitionState, atMs?: number): void {
    if (atMs === undefined) {
      this.#stirred.add(partition);
      this.#stepSoon();
      return;
    }
    this.#sleeping.add(partition);
    if (this.#isStopped || (this.#alarm && this.#alarm.atMs <= atMs)) return;
    const { scheduler } = this.#options;
    const ring = () => {
      this.#alarm = undefined;
      for (const sleeper of this.#sleeping) this.#revisit(sleeper);
      this.#sleeping.clear();
    };
    scheduler.clearTimeout(this.#alarm?.timer);
    // A little late, so that neighbouring times share a step.
    this.#alarm = { atMs, timer: scheduler.setTimeout(ring, Math.max(atMs - scheduler.nowMs(), 0) + 50) };
  }

  #stepSoon(): void {
    if (this.#isStepDue) return;
    this.#isStepDue = true;
    this.#options.scheduler.setImmediate(() => {
      this.#isStepDue = false;
      if (this.#isStopped) return;
      this.#review();
      if (this.#wanting.size > 0 && !this.#isWriting) void this.#write();
      this.#afterStep?.();
    });
  }

  #review(): void {
    const { state, shards } = this.#options;
    if (this.#isAllStirred) for (const partition of state.partitions()) this.#stirred.add(partition);
    this.#isAllStirred = false;
    const changes: RoleChange[] = [];
    for (const partition of this.#stirred) {
      if (partition.isGone) {
        for (const kept of [this.#roles, this.#led, this.#unfit, this.#called, this.#wanting])
          kept.delete(partition);
        this.#bestLog.forget(partition);
        continue;
      }
      const leading = this.#leadingOf(partition);
      const needsEntry = leading?.review() === true && this.#mayDecide();
      if (needsEntry || this.#next(partition, 0) !== partition.layout) this.#wanting.add(partition);
      else {
        this.#wanting.delete(partition);
        leading?.rest();
      }
      const role = leading?.role() ?? this.#roleIn(partition.layout);
      const text = JSON.stringify(role);
      if (text === this.#roles.get(partition)) continue;
      this.#roles.set(partition, text);
      const { streamId, topicId, partitionId } = partition;
      changes.push({ partition: { streamId, topicId, partitionId }, role });
    }
    this.#stirred.clear();
    if (changes.length > 0) shards.assign(changes);
    this.#bestLog.ask();
  }

  /** False once the node has been removed, or another process has joined in its name. */
  #isCurrent(): boolean {
    const { self, state } = this.#options;
    return state.nodes.get(self.id)?.incarnation === self.incarnation;
  }

  #mayDecide(): boolean {
    return this.#isCurrent() && !this.#options.state.isDown(this.#host.self);
  }

  #leadingOf(partition: PartitionState): Leading | undefined {
    const { leader, epoch } = partition.layout;
    if (leader !== this.#host.self || !this.#isCurrent()) this.#led.delete(partition);
    else if (this.#led.get(partition)?.epoch !== epoch)
      this.#led.set(partition, new Leading(this.#host, partition));
    return this.#led.get(partition);
  }

  #roleIn(layout: Layout): Role {
    if (!this.#isCurrent()) return IDLE;
    if (copyOn(layout, this.#host.self) === undefined) return REMOVED;
    return layout.leader === NOBODY ? IDLE : { kind: 'follower', epoch: layout.epoch, leader: layout.leader };
  }

  /** The layout that it has, if this node sees no cause to change it. */
  #next(partition: PartitionState, turn: number): Layout {
    const host = this.#host;
    const { layout } = partition;
    const own = copyOn(layout, host.self);
    if (own === undefined || own.standing >= Standing.damaged) this.#unfit.delete(partition);
    if (own === undefined || !this.#mayDecide()) return layout;
    const isUnfit = this.#unfit.has(partition);
    const leading = this.#led.get(partition);
    if (leading) return leading.next(isUnfit, turn);
    if (isUnfit) return withStanding(layout, host.self, Standing.damaged);
    const isLeaderless = host.state.isDown(layout.leader);
    if (!isLeaderless) this.#bestLog.forget(partition);
    if (!isLeaderless && this.#isOverruled(partition)) return layout;
    const mayAsk = isLeaderless && !isTrusted(own);
    const leader =
      replacementFor(host, layout, turn) ?? (mayAsk ? this.#bestLog.choose(partition) : undefined);
    return leader === undefined ? layout : elect(host, layout, leader);
  }

  #isOverruled(partition: PartitionState): boolean {
    const called = this.#called.get(partition);
    if (called === undefined || partition.layout.epoch <= called.epoch) return false;
    const untilMs = called.atMs + OVERRULED_MS;
    if (this.#host.nowMs() < untilMs) this.#revisit(partition, untilMs);
    else this.#called.delete(partition);
    return this.#called.has(partition);
  }

  #decide(): ClusterChange[] | undefined {
    if (this.#isStopped) return undefined;
    // Catching up may have brought news.
    this.#review();
    const assignments = new Assignments();
    let turn = this.#options.state.entry;
    for (const partition of this.#wanting) {
      if (assignments.isFull) break;
      const layout = this.#next(partition, turn++);
      if (layout === partition.layout) continue;
      this.#led.get(partition)?.propose();
      if (layout.epoch > partition.layout.epoch)
        this.#called.set(partition, { epoch: layout.epoch, atMs: this.#host.nowMs() });
      assignments.add(partition, layout);
    }
    const changes = assignments.changes();
    return changes.length > 0 ? changes : this.#wanting.size > 0 ? [{ type: 'barrier' }] : undefined;
  }

  async #write(): Promise<void> {
    const { log, scheduler, logger } = this.#options;
    const goOn = () => {
      this.#isWriting = false;
      for (const partition of this.#wanting) this.#revisit(partition);
    };
    this.#isWriting = true;
    try {
      await log.append(() => this.#decide());
      this.#wroteAtMs = scheduler.nowMs();
      goOn();
    } catch (error) {
      logger?.debug(`A change of leaders or in-sync sets must wait: ${messageOf(error)}`);
      if (!this.#isStopped) this.#retry = scheduler.setTimeout(goOn, RETRY_MS);
    }
  }
}
