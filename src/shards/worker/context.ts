import pLimit from 'p-limit';
import { Meter } from '../../base/meter.js';
import { Kernel, scratchOfThread } from '../../kernel/kernel.js';
import { steadyClock } from '../../log/ages.js';
import { Keyring } from '../../log/keyring.js';
import { LogStore } from '../../log/log-store.js';
import type { ShardLimits, ShardSetup, ShardSystem } from '../setup.js';
import type { Poll } from './poll.js';
import type { PortRings } from './port-rings.js';
import { ReadMemory } from './read-memory.js';
import { TableBudget } from './repeats/table-budget.js';
import { Responder } from './responder.js';
import type { ShardLoop } from './shard-loop.js';
import { timedDisk } from './timed-disk.js';

const CONCURRENT_DISK_CHORES = 8;
const MAX_SCRATCH_FILES = 4;

/** A held poll or a watch. */
export interface Wait {
  /** Answer now: with what there is, or with nothing if `isCancelled`. */
  end(isCancelled: boolean): void;
}

/** What the partitions of one shard share. */
export class ShardContext {
  readonly limits: ShardLimits;
  readonly system: ShardSystem;
  readonly loop: ShardLoop;
  readonly meter: Meter | undefined;
  readonly responder: Responder;
  /** Over the arena, where requests lie. */
  readonly arenaKernel: Kernel;
  readonly readMemory: ReadMemory;
  readonly store: LogStore;
  readonly stats: Float64Array;
  readonly producerBudget: TableBudget;
  readonly idBudget: TableBudget;
  /** By call. */
  readonly waits: Map<number, Wait>;
  /** Polls that have had to wait for anything but messages. */
  readonly delayedPolls: Set<Poll>;
  /** Those with admitted records, which are written when the round of requests ends. */
  readonly unwritten: { write(): void }[];
  /** Thousands of partitions opening or syncing at once would use up the file handles. */
  readonly diskTurns = pLimit(CONCURRENT_DISK_CHORES);

  /** With `real`, it is for scratch partitions: it shares the thread's memory, but has its own meter and files. */
  constructor(
    setup: ShardSetup,
    system: ShardSystem,
    loop: ShardLoop,
    ports: readonly PortRings[],
    real?: ShardContext,
  ) {
    const { limits } = setup;
    this.limits = limits;
    this.system = system;
    this.loop = loop;
    this.meter = setup.meter && new Meter(real ? undefined : setup.meter);
    if (this.meter && !real) loop.countBusyTime(this.meter);
    this.responder = real?.responder ?? new Responder(ports, system.scheduler, this.meter);
    this.arenaKernel = real?.arenaKernel ?? new Kernel(setup.arena, scratchOfThread(setup.index + 1));
    this.readMemory = real?.readMemory ?? new ReadMemory(setup, loop);
    this.stats = real?.stats ?? new Float64Array(setup.stats);
    this.producerBudget = real?.producerBudget ?? new TableBudget(limits.tableBytes / 4);
    this.idBudget = real?.idBudget ?? new TableBudget(limits.tableBytes / 2);
    this.waits = real?.waits ?? new Map();
    this.delayedPolls = real?.delayedPolls ?? new Set();
    this.unwritten = real?.unwritten ?? [];
    const disk = loop.progress.watch(system.disk);
    this.store = new LogStore({
      disk: this.meter ? timedDisk(disk, this.meter) : disk,
      report: real ? () => {} : this.responder.report,
      now: system.now,
      random: system.random,
      steadyNow: steadyClock(system.now(), () => system.scheduler.nowMs()),
      maxOpenFiles: real ? MAX_SCRATCH_FILES : limits.maxOpenFiles,
      indexCacheBytes: limits.tableBytes / 4,
      maxStoredOffsets: limits.maxStoredOffsets,
      keyring: new Keyring(limits.keys),
    });
  }

  /** The poll is about to be answered. */
  forget(poll: Poll): void {
    if (this.waits.size > 0) this.waits.delete(poll.call);
    if (this.delayedPolls.size > 0) this.delayedPolls.delete(poll);
  }

  /** Answers `call` with the outcome of background work. */
  answer(call: number, work: Promise<unknown>): void {
    this.loop.track(
      work.then(
        (value) => this.responder.value(call, value),
        (error) => this.responder.failed(call, error),
      ),
    );
  }
}
