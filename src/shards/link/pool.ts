import assert from 'node:assert';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Meter } from '../../base/meter.js';
import { ARCHIVING_DIRECTORY } from '../../log/data-directory.js';
import type { Report } from '../../log/disk.js';
import { createDoorbell, Doorbell } from '../../ring/doorbell.js';
import { createRing, ringDepthBytes } from '../../ring/ring.js';
import { createLoanMemory } from '../../ring/socket-loans.js';
import type {
  FetchOutcome,
  FetchQuery,
  HeldPoll,
  Listener,
  Partition,
  PartitionSpec,
  Partitions,
  Placement,
  PollBounds,
} from '../partitions.js';
import { createProgress, Progress } from '../progress.js';
import {
  CallCount,
  type LinkMemory,
  MAX_PORTS,
  type PortSetup,
  type ShardLimits,
  type ShardSetup,
  ShardStatus,
  Stat,
  shardMemoryLayout,
} from '../setup.js';
import { type ShardLink, STOPPING } from './link.js';
import { ShardPort } from './port.js';
import { RemotePartition } from './remote-partition.js';
import { type ShardThread, type Threads, workerThreads } from './threads.js';

export interface ShardPoolOptions {
  readonly count: number;
  /** Port 0 is this thread's. */
  readonly portCount?: number;
  readonly limits: ShardLimits;
  readonly arena: WebAssembly.Memory;
  /** Whether retention must wait for the archive. */
  readonly archives?: boolean;
  readonly report: Report;
  readonly onDeath: (error: Error) => void;
  readonly threads?: Threads;
}

export interface PartitionWatcher {
  /** Its shard has been asked to open it. */
  opened(spec: PartitionSpec, placement: Placement): void;
  destroyed(spec: PartitionSpec, placement: Placement): void;
}

interface RunningShard {
  readonly setup: ShardSetup;
  readonly thread: ShardThread;
  /** Port 0's. */
  readonly link: ShardLink;
  readonly progress: Progress;
  partitionCount: number;
  hasEnded: boolean;
}

/** Starts the shards' threads, places partitions on them, and stops them. */
export class ShardPool implements Partitions {
  readonly port: ShardPort;
  watcher: PartitionWatcher | undefined;
  readonly #portSetups: PortSetup[];
  readonly #shards: RunningShard[];
  readonly #freeRows: number[] = [];
  #rowCount = 0;
  #handleCount = 0;

  constructor(options: ShardPoolOptions) {
    const { report, onDeath, threads = workerThreads } = options;
    const { scheduler } = threads;
    const { shards, ports } = createSetups(options, threads);
    this.#portSetups = ports;
    this.port = new ShardPort(this.portSetup(0), { scheduler, report });
    this.#shards = shards.map((setup) => {
      const died = (cause: Error) => {
        if (shard.hasEnded) return;
        const error = new Error(`Shard ${setup.index} died: ${cause.message}`, { cause });
        shard.hasEnded = true;
        announceEnd(shard, error.message);
        onDeath(error);
      };
      const shard: RunningShard = {
        setup,
        thread: threads.start(setup, died),
        link: this.port.links[setup.index] as ShardLink,
        progress: new Progress(setup.progress, scheduler),
        partitionCount: 0,
        hasEnded: false,
      };
      return shard;
    });
  }

  get shardCount(): number {
    return this.#shards.length;
  }

  get portCount(): number {
    return this.#portSetups.length;
  }

  /** Build one `ShardPort` from it, on the thread that will use it. */
  portSetup(index: number): PortSetup {
    return this.#portSetups[index] ?? assert.fail('there is no such port');
  }

  /** Resolves once every thread runs. */
  async started(): Promise<void> {
    await Promise.all(this.port.links.map((link) => link.control({ action: 'ping' })));
  }

  /** Gives each shard its channel to the archive's thread, or with none takes them away. */
  async connectArchive(channels: readonly string[]): Promise<void> {
    await Promise.all(
      this.port.links.map((link, index) =>
        link.control({ action: 'connectArchive', channel: channels[index] }),
      ),
    );
  }

  /** Names a shard that has had work and made no progress for `limitMs`, and what it waits for. */
  stall(limitMs: number): string | undefined {
    for (const [index, { progress }] of this.#shards.entries()) {
      const symptom = progress.stall(limitMs);
      if (symptom) return `Shard ${index} ${symptom}.`;
    }
    return undefined;
  }

  /** What each shard has counted, and what each port has counted for it. */
  readShards() {
    return this.#shards.map(({ setup, partitionCount }) => ({
      partitionCount,
      meter: new Meter(setup.meter),
      ports: setup.ports.map(readLink),
    }));
  }

  open(spec: PartitionSpec): Partition {
    const shard = this.#leastLoaded();
    shard.partitionCount += 1;
    const row = this.#freeRows.pop() ?? this.#rowCount++;
    this.port.stats.fill(0, row * Stat.rowLength, row * Stat.rowLength + Stat.closeCount);
    const handle = this.#handleCount++;
    const placement = { shard: shard.setup.index, handle, row };
    const opening = { action: 'open', handle, row, spec } as const;
    const partition = new RemotePartition(this.port, spec, placement, opening, () => {
      shard.partitionCount -= 1;
      this.#freeRows.push(row);
      this.watcher?.destroyed(spec, placement);
    });
    this.watcher?.opened(spec, placement);
    return partition;
  }

  #leastLoaded(): RunningShard {
    return this.#shards.reduce((least, shard) =>
      shard.partitionCount < least.partitionCount ? shard : least,
    );
  }

  removeDirectory(streamId: number, topicId?: number): Promise<void> {
    return this.#leastLoaded().link.control({ action: 'removeDirectory', streamId, topicId });
  }

  fetch(queries: readonly FetchQuery[], totals: PollBounds, listener: Listener<FetchOutcome[]>): HeldPoll {
    return this.port.fetch(queries, totals, listener);
  }

  dropClient(clientId: number): void {
    this.port.dropClient(clientId);
  }

  get isCongested(): boolean {
    return this.port.isCongested;
  }

  /** Syncs and closes every partition, then ends the threads. Rejects if a shard could not sync what it holds. */
  async stop(): Promise<void> {
    const stops = await Promise.allSettled(this.#shards.map(stopShard));
    this.port.close();
    for (const stop of stops) if (stop.status === 'rejected') throw stop.reason;
  }
}

/** All before the first thread, which would be left running if a later shard found no addresses. */
function createSetups({ count, portCount = 1, limits, arena, archives }: ShardPoolOptions, threads: Threads) {
  assert(portCount <= MAX_PORTS, "a call's number has no room for so many ports");
  const common = { limits, arena, stats: new SharedArrayBuffer(threads.maxPartitions * Stat.rowLength * 8) };
  const hasArchived = existsSync(join(limits.dataPath, ARCHIVING_DIRECTORY));
  const portMemories = Array.from({ length: portCount }, () => ({
    portBell: createDoorbell(),
    loans: createLoanMemory(threads.maxLentSockets),
  }));
  const shards = Array.from(
    { length: count },
    (_, index): ShardSetup => ({
      ...common,
      index,
      memory: threads.createMemory(shardMemoryLayout(limits, portCount).endAt),
      archiving: archives ? 'on' : hasArchived ? 'off' : 'never',
      shardBell: createDoorbell(),
      status: new SharedArrayBuffer(ShardStatus.sizeBytes),
      progress: createProgress(),
      meter: limits.isCounting === false ? undefined : new Meter().buffer,
      ports: portMemories.map((port) => ({
        ...port,
        requests: createRing(threads.ringWords),
        replies: createRing(threads.ringWords),
        linkMeter: new Meter().buffer,
        callCounts: new SharedArrayBuffer(CallCount.sizeBytes),
      })),
    }),
  );
  const windowBytes = new SharedArrayBuffer(count * Int32Array.BYTES_PER_ELEMENT);
  const ports = portMemories.map(
    (port, index): PortSetup => ({
      ...common,
      ...port,
      index,
      portCount,
      windowBytes,
      // A port sees only plain records, so it needs no keys.
      limits: { ...limits, keys: [] },
      shards: shards.map(({ memory, shardBell, status, ports }) => ({
        ...(ports[index] as LinkMemory),
        memory,
        shardBell,
        status,
      })),
    }),
  );
  return { shards, ports };
}

function readLink({ linkMeter, callCounts, requests, replies }: LinkMemory) {
  const counts = new Int32Array(callCounts);
  return {
    meter: new Meter(linkMeter),
    callCount: counts[CallCount.all] as number,
    heldCount: counts[CallCount.held] as number,
    requestRingBytes: ringDepthBytes(requests),
    replyRingBytes: ringDepthBytes(replies),
  };
}

async function stopShard(shard: RunningShard): Promise<void> {
  try {
    if (!shard.hasEnded) await shard.link.control({ action: 'stop' });
  } finally {
    shard.hasEnded = true;
    await shard.thread.terminate();
    announceEnd(shard, STOPPING);
  }
}

/** Only once the thread is gone: a port reuses the memory of the calls that it fails. */
function announceEnd({ setup, link }: RunningShard, reason: string): void {
  Atomics.store(new Int32Array(setup.status), ShardStatus.hasEnded, 1);
  for (const { portBell } of setup.ports) new Doorbell(portBell).ring();
  link.end(reason);
}
