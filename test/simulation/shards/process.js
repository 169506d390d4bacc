import assert from 'node:assert';
import { createSharedMemory } from '../../../dist/base/shared-memory.js';
import { BrokerError } from '../../../dist/protocol/errors.js';
import { ShardPool } from '../../../dist/shards/link/pool.js';
import { ShardPort } from '../../../dist/shards/link/port.js';
import { serveCompression } from '../../../dist/shards/worker/compression/job-loop.js';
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
const sharedMemories = [];

/** One broker process from its start to its death: the real pool, links, rings and shards on a simulated machine. */
export class Process {
  shards = [];
  /** The real `RemotePartition`s, by their number. */
  partitions = [];
  /** The same for each port, port 0 first. */
  partitionsByPort;
  /** By partition: the latest generation that was given out, the latest that it has seen, and since which message. */
  fences = [];
  isStopping = false;
  /** Those not answered yet. */
  calls = new Set();
  isTruncating = false;
  /** Whether all that it recovered has been checked. */
  isAudited = false;
  /** What polls with auto-commit have been given, as `partition:offset`. */
  handedOut = new Set();
  #finding;

  /** `system` adds to what each shard is given. */
  constructor({
    disk,
    random,
    trace,
    limits,
    shardCount,
    portCount = 1,
    ringWords,
    wallClock,
    archives,
    system,
    Replication,
    machine = new Machine(disk, random),
    arena = new Arena(),
    memories = sharedMemories,
  }) {
    this.disk = disk;
    this.trace = trace;
    this.machine = machine;
    this.arena = arena;
    const start = (setup) => {
      const scheduler = this.machine.newThread();
      const now = () => wallClock(this.machine.nowMs);
      const shard = new Shard(
        setup,
        {
          disk,
          scheduler,
          now,
          random: () => random.fraction(),
          startCompressor: (shared) => serveCompression(shared, this.machine.newThread()),
          ...system?.(scheduler),
        },
        Replication,
      );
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
      portCount,
      limits,
      archives,
      arena: this.arena.memory,
      report: (level, message) => trace?.(`${level}: ${message}`),
      onDeath: (error) => this.found(error),
      threads: {
        scheduler: this.machine.newThread(),
        ringWords,
        maxPartitions: 512,
        maxLentSockets: 0,
        createMemory,
        start,
      },
    });
    this.ports = [this.pool.port];
    this.portThreads = [this.machine.threads[0]];
    for (let index = 1; index < portCount; index++) {
      const scheduler = this.machine.newThread();
      this.portThreads.push(scheduler);
      this.ports.push(new ShardPort(this.pool.portSetup(index), { scheduler }));
    }
    this.partitionsByPort = this.ports.map((_, index) => (index === 0 ? this.partitions : []));
  }

  /** Opens it on port 0 and attaches it to the others. Returns each port's end of it. */
  open(spec) {
    const opened = this.pool.open(spec);
    const ends = this.ports.map((port, index) =>
      index === 0 ? opened : port.attach(spec, opened.placement),
    );
    for (const [index, end] of ends.entries()) this.partitionsByPort[index].push(end);
    this.fences.push({ given: 0, seen: 0, sinceSerial: 0 });
    return ends;
  }

  /** Runs until its partitions have opened, and then spares the disk for an audit. False if it died first. */
  async openSoundly(mayWait) {
    this.isAudited = false;
    for (const partition of this.partitions) this.await('open', partition.opened);
    await this.answerAll(mayWait);
    if (!this.isAlive) return false;
    this.disk.faultChance = 0;
    this.disk.callsLeft = Infinity;
    return true;
  }

  /** Runs until the shards have taken what the other ports asked, as the broker does before a command on port 0. */
  async flushPorts() {
    let flushedCount = 0;
    const flushed = () => flushedCount++;
    for (const port of this.ports.slice(1)) this.await('flush of a port', port.flushed(), flushed);
    await this.answerAll(() => flushedCount === this.ports.length - 1);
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
    const isOfStop = error.code === 'partitionNotFound' || error.message === 'The broker is stopping.';
    if (this.isStopping && this.ports.length > 1 && isOfStop) return;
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
    for (const [index, shard] of this.shards.entries()) {
      const bytes = this.ports.reduce(
        (sum, { links }) => sum + links[index].windowReplies.usedBytes,
        shard.replyBytesInUse,
      );
      assert.equal(bytes, 0, `a slab never comes back: shard ${index} misses ${bytes} bytes`);
    }
    for (const link of this.pool.readShards().flatMap(({ ports }) => ports))
      assert.deepEqual([link.callCount, link.heldCount], [0, 0], 'a link still counts calls');
    assert.equal(this.pool.stall(1000), undefined, 'an idle shard is taken to be stuck');
  }
}
