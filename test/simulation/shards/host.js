import { setImmediate as nextTurn } from 'node:timers/promises';
import { FORMAT_FILE } from '../../../dist/log/format-gate.js';
import { DirectoryNode } from '../medium.js';
import { Random } from '../random.js';
import { SimulatedDisk } from '../simulated-disk.js';
import { LIMITS, Process } from './process.js';

export const START_MICROSECONDS = 1_800_000_000_000_000;
export const SMALL_TABLE_BYTES = 16 * 1024;

/**
 * One machine whose broker is started, and ended by a power cut or a kill. A world adds its `ledgers` and clients.
 *
 * `hooks` let a test add a part or break one:
 * - `options(world)` returns more options for the next `Process`;
 * - `started(process)` runs before its partitions open, and `opened(partition, process)` after each has been asked to, for each port;
 * - `act(process)` runs after each action of a client, and `ended(world)` after each process;
 * - `settling(process)` runs before and after the last compaction, which nothing disturbs.
 */
export class Host {
  counts = { cuts: 0, kills: 0, faults: 0, messages: 0 };
  medium = new DirectoryNode();
  /** Newest first. */
  keys = [];
  /** Up to the start of the newest process. */
  elapsedMs = 0;

  constructor(seed, { trace, packs = false, portCount, hooks = {} } = {}) {
    this.random = new Random(seed);
    this.trace = trace;
    this.packs = packs;
    this.portCount = portCount || (seed % 3 === 2 ? 3 : 1);
    this.hooks = hooks;
    this.tableBytes = this.random.pick([SMALL_TABLE_BYTES, 1 << 20]);
    this.medium.put(FORMAT_FILE, Buffer.from('1\n'));
  }

  cutPower() {
    const { random } = this;
    this.medium.cut(random, {
      landingChance: random.pick([0, 0.5, 0.5, 0.9]),
      tearingChance: random.pick([0, 0.2]),
    });
  }

  /** True if it was by a power cut. */
  async end(process, cutChance) {
    process.throwFinding();
    process.disk.isDead = true;
    await nextTurn();
    this.elapsedMs += process.machine.nowMs;
    this.counts.faults += process.disk.faultCount;
    const isCut = this.random.chance(cutChance);
    this.counts[isCut ? 'cuts' : 'kills'] += 1;
    if (!isCut) return false;
    this.trace?.('POWER CUT');
    this.cutPower();
    for (const ledger of this.ledgers) ledger.powerCut();
    return true;
  }

  start() {
    const { random } = this;
    this.trace?.('START');
    if (this.packs && (this.keys.length === 0 || random.chance(0.2)))
      this.keys = [Buffer.alloc(32, this.keys.length), ...this.keys];
    const disk = new SimulatedDisk(this.medium, random);
    disk.trace = this.trace;
    const limits = {
      ...LIMITS,
      keys: this.keys,
      cacheBytes: random.pick([0, 4096, 65_536]),
      replyBytes: random.pick([16_384, 32_768, 262_144]),
      tableBytes: this.tableBytes,
      warmBytes: random.pick([2000, 1 << 30]),
      maxPollBytes: random.pick([8192, 1 << 20]),
      maxOpenFiles: random.pick([4, 64]),
      isCounting: random.chance(0.2),
    };
    const startedAtMs = this.elapsedMs;
    const process = new Process({
      disk,
      random,
      limits,
      trace: this.trace,
      shardCount: random.pick([1, 1, 2]),
      portCount: this.portCount,
      ringWords: random.pick([256, 1024]),
      wallClock: (nowMs) => Math.floor(START_MICROSECONDS + (startedAtMs + nowMs) * 1000),
      ...this.hooks.options?.(this),
    });
    this.hooks.started?.(process);
    for (const { spec } of this.ledgers)
      for (const partition of process.open(spec)) this.hooks.opened?.(partition, process);
    return process;
  }
}
