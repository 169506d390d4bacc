import assert from 'node:assert';
import { createSharedMemory } from '../../../dist/base/shared-memory.js';
import { BrokerError } from '../../../dist/protocol/errors.js';
import { ShardPool } from '../../../dist/shards/link/pool.js';
import { Shard } from '../../../dist/shards/worker/shard.js';
import { Arena } from './batches.js';
import { Machine } from './machine.js';

/** Simulated time. It is far longer than anything takes that is not stuck. */
export const PATIENCE_MS = 8000;
export const LIMITS = {
  dataPath: '/',
  cacheBytes: 65_536,
  replyBytes: 1 << 20,
  tableBytes: 1 << 20,
  warmBytes: 1 << 30,
  maxPollBytes: 1 << 20,
  maxOpenFiles: 64,
  maxStoredOffsets: 16,
  deduplicationWindow: 10_000,
  syncIntervalMs: 1000,
  retentionIntervalMs: 2000,
  hasSpareCore: true,
};
/** Each reserves gigabytes of addresses, so one process leaves them to the next. */
const memories = [];

/** One broker process from its start to its death: the real pool, links, rings and shards on a simulated machine. */
export class Process {
  arena = new Arena();
  shards = [];
  /** The real `RemotePartition`s, by their number. */
  partitions = [];
  /** Those not answered yet. */
  calls = new Set();
  isTruncating = false;
  /** Whether all that it recovered has been checked. */
  isAudited = false;
  /** What polls with auto-commit have been given, as `partition:offset`. */
  handedOut = new Set();
  #finding;

  /** `system` adds to what each shard is given. */
  constructor({ disk, random, trace, limits, shardCount, ringWords, wallClock, archives, system }) {
    this.disk = disk;
    this.trace = trace;
    this.machine = new Machine(disk, random);
    const start = (setup) => {
      const scheduler = this.machine.newThread();
      const now = () => wallClock(this.machine.nowMs);
      const shard = new Shard(setup, {
        disk,
        scheduler,
        now,
        random: () => random.fraction(),
        ...system?.(scheduler),
      });
      this.shards.push(shard);
      shard.start();
      return {
        terminate: async () => {
          scheduler.isStopped = true;
        },
      };
    };
    let memoryCount = 0;
    const createMemory = (bytes) => {
      const index = memoryCount++;
      if (!(memories[index]?.buffer.byteLength >= bytes)) memories[index] = createSharedMemory(bytes);
      return memories[index];
    };
    this.pool = new ShardPool({
      count: shardCount,
      limits,
      archives,
      arena: this.arena.memory,
      report: (level, message) => trace?.(`${level}: ${message}`),
      onDeath: (error) => this.found(error),
      threads: {
        scheduler: this.machine.newThread(),
        ringWords,
        maxPartitions: 64,
        maxLentSockets: 0,
        createMemory,
        start,
      },
    });
  }

  get isAlive() {
    return !this.disk.isDead && this.#finding === undefined;
  }

  /** Keeps the first broken promise, since throwing it here would unwind the broker's own code. */
  found(error) {
    if (!this.disk.isDead) this.#finding ??= error;
  }

  throwFinding() {
    if (this.#finding) throw this.#finding;
  }

  /** A listener that must hear exactly one answer. A failure needs a cause, unless `refused` returns true. */
  call(name, succeeded, refused) {
    this.trace?.(`> ${name}`);
    const answer = (handle) => (outcome) => {
      if (this.disk.isDead) return;
      try {
        if (!this.calls.delete(call)) assert.fail(`a call was answered twice: ${name}`);
        this.trace?.(`< ${name}: ${outcome?.message ?? outcome?.count ?? outcome}`);
        handle(outcome);
      } catch (error) {
        this.found(error);
      }
    };
    const call = {
      name,
      succeed: answer((value) => succeeded?.(value)),
      fail: answer((error) => refused?.(error) || this.checkCause(error)),
    };
    this.calls.add(call);
    return call;
  }

  /** As `call`, for what answers by a promise. */
  await(name, promise, succeeded, refused) {
    const { succeed, fail } = this.call(name, succeeded, refused);
    promise.then(succeed, fail);
  }

  checkCause(error) {
    if (this.isTruncating && error.code === 'transientNotAccepted') return;
    const isOfDisk = error instanceof BrokerError && error.code.startsWith('cannot');
    if (!isOfDisk || this.disk.faultCount === 0 || /damaged/.test(error.message)) throw error;
  }

  /** Runs until every call is answered that `mayWait` does not excuse. */
  async answerAll(mayWait = () => false) {
    const overdue = () => {
      for (const call of this.calls) if (!mayWait(call)) return call;
    };
    await this.machine.runUntil(() => !this.isAlive || !overdue(), PATIENCE_MS);
    if (this.isAlive && overdue()) this.found(new Error(`a call is never answered: ${overdue().name}`));
  }

  /** With every call answered and every reply released, the windows go once their partitions are idle. */
  async checkMemoryIsBack() {
    await this.machine.runFor(4100);
    // A shard that is not short of memory sleeps through releases.
    this.await('wake', this.pool.started());
    await this.answerAll();
    if (!this.isAlive) return;
    for (const [index, link] of this.pool.port.links.entries()) {
      const bytes = this.shards[index].replyBytesInUse + link.windowReplies.usedBytes;
      assert.equal(bytes, 0, `a slab never comes back: shard ${index} misses ${bytes} bytes`);
    }
    for (const link of this.pool.readShards().flatMap(({ ports }) => ports))
      assert.deepEqual([link.callCount, link.heldCount], [0, 0], 'a link still counts calls');
    assert.equal(this.pool.stall(1000), undefined, 'an idle shard is taken to be stuck');
  }
}
