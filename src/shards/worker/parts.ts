/** Builds what the partitions of one shard share. Each part declares which of these it takes. */
import pLimit from 'p-limit';
import { Meter } from '../../base/meter.js';
import { Kernel, scratchOfThread } from '../../kernel/kernel.js';
import { steadyClock } from '../../log/ages.js';
import type { Report } from '../../log/disk.js';
import { Keyring } from '../../log/keyring.js';
import { LogStore } from '../../log/log-store.js';
import type { ShardLimits, ShardSetup, ShardSystem } from '../setup.js';
import { Compactions } from './compactions.js';
import { Compressor } from './compression/compressor.js';
import { InflationTurns } from './inflation-turns.js';
import { Maintenance } from './maintenance.js';
import type { PartitionParts } from './owned-partition.js';
import type { PortRings } from './port-rings.js';
import { ReadMemory } from './read-memory.js';
import { TableBudget } from './repeats/table-budget.js';
import { Responder } from './responder.js';
import type { ShardLoop } from './shard-loop.js';
import { WaitingReads } from './waiting-reads.js';

/** Thousands of partitions opening or syncing at once would use up the file handles. */
const CONCURRENT_DISK_TURNS = 8;

export function createParts(
  setup: ShardSetup,
  system: ShardSystem,
  loop: ShardLoop,
  ports: readonly PortRings[],
): PartitionParts {
  const { limits } = setup;
  const meter = setup.meter && new Meter(setup.meter);
  if (meter) loop.countBusyTime(meter);
  const responder = new Responder(ports, loop, system.scheduler, meter);
  const diskTurns = pLimit(CONCURRENT_DISK_TURNS);
  const shared = { ...setup, compressor: new Compressor(setup, system) };
  const store = createStore(limits, system, loop, meter, responder.report);
  const idBudget = new TableBudget(limits.tableBytes / 2);
  return {
    limits,
    loop,
    meter,
    responder,
    diskTurns,
    compressor: shared.compressor,
    arenaKernel: new Kernel(setup.arena, scratchOfThread(setup.index + 1)),
    readMemory: new ReadMemory(shared, loop),
    stats: new Float64Array(setup.stats),
    producerBudget: new TableBudget(limits.tableBytes / 4),
    idBudget,
    inflationTurns: new InflationTurns(system.scheduler),
    waiting: new WaitingReads(),
    unwritten: [],
    maintenance: new Maintenance({ limits, loop, diskTurns, responder }),
    compactions: new Compactions({ limits, loop, idBudget, store }, system),
    store,
  };
}

function createStore(
  limits: ShardLimits,
  system: ShardSystem,
  { progress }: ShardLoop,
  meter: Meter | undefined,
  report: Report,
): LogStore {
  return new LogStore({
    disk: progress.watch(system.disk, meter),
    root: limits.dataPath,
    report,
    now: system.now,
    random: system.random,
    steadyNow: steadyClock(system.now(), () => system.scheduler.nowMs()),
    maxOpenFiles: limits.maxOpenFiles,
    indexCacheBytes: limits.tableBytes / 4,
    maxStoredOffsets: limits.maxStoredOffsets,
    keyring: new Keyring(limits.keys),
  });
}
