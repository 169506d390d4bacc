import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startGalgo, startKafka, startNatsCluster } from './clusters.js';
import { driveIggyBench, driveNatsBench, driveRedisBenchmark } from './drivers.js';
import { driveKafkaTools, driveLibrdkafka } from './kafka.js';
import { HOST } from './processes.js';
import { driveSdk } from './sdk-driver.js';
import { TRANSPORTS } from './transports.js';

export const GALGO_PATH = fileURLToPath(new URL('../../bin/galgo.cjs', import.meta.url));

/** Both brokers name these alike. TCP is always on, since it shows when a server has started. */
function listeners(prefix, { transport = 'tcp', port, tcpPort = port }) {
  const { section } = TRANSPORTS[transport];
  const switches = ['HTTP', 'WEBSOCKET', 'QUIC'].map((name) => [
    `${prefix}_${name}_ENABLED`,
    String(name === section),
  ]);
  return {
    ...Object.fromEntries(switches),
    [`${prefix}_TCP_ADDRESS`]: `${HOST}:${tcpPort}`,
    [`${prefix}_${section}_ADDRESS`]: `${HOST}:${port}`,
    [`${prefix}_HTTP_MAX_REQUEST_SIZE`]: '8 MB',
  };
}

const newKey = () => randomBytes(32).toString('base64');

function galgo(path, load, place) {
  return {
    command: process.execPath,
    args: [path, 'serve'],
    env: {
      GALGO_SYSTEM_PATH: join(place.directory, 'data'),
      ...listeners('GALGO', place),
      GALGO_TCP_TLS: String(place.transport === 'tls'),
      GALGO_TOPIC_DURABILITY: load.persisted ? 'persisted' : 'replicated',
      GALGO_ENCRYPTION_KEY: load.encrypted ? newKey() : 'none',
      GALGO_ROOT_USERNAME: 'iggy',
      GALGO_ROOT_PASSWORD: 'iggy',
    },
  };
}

function uncountedGalgo(...args) {
  const usual = galgo(...args);
  return { ...usual, env: { ...usual.env, GALGO_METRICS_COUNTING: 'false' } };
}

const underIggyBench = (server, tool, launch) => ({
  server,
  tool,
  launch,
  drive: driveIggyBench,
  runs: (load) => !load.isApplication,
});

const underSdk = (server) => ({
  server,
  tool: 'galgo',
  launch: galgo,
  drive: driveSdk,
  runs: (load) => !load.pollMessages,
});

function iggy(settings) {
  return (path, load, place) => ({
    command: path,
    args: [],
    env: {
      IGGY_SYSTEM_PATH: join(place.directory, 'data'),
      ...listeners('IGGY', place),
      IGGY_TCP_TLS_ENABLED: String(place.transport === 'tls'),
      IGGY_ROOT_USERNAME: 'iggy',
      IGGY_ROOT_PASSWORD: 'iggy',
      IGGY_SYSTEM_PARTITION_ENFORCE_FSYNC: String(load.persisted === true),
      ...(load.encrypted && { IGGY_SYSTEM_ENCRYPTION_ENABLED: 'true', IGGY_SYSTEM_ENCRYPTION_KEY: newKey() }),
      ...settings,
    },
  });
}

function nats(path, load, { directory, port }) {
  const config = join(directory, 'nats.conf');
  const sync = load.persisted ? ', sync_interval: always' : '';
  // Streams reserve their limit up front; nothing near this much is written.
  const store = `store_dir: ${JSON.stringify(directory)}, max_file_store: 1TB`;
  writeFileSync(config, `listen: "${HOST}:${port}"\njetstream { ${store}${sync} }\n`);
  return { command: path, args: ['--config', config] };
}

function natsCanSyncEachWrite(path) {
  const [major, minor] = /(\d+)\.(\d+)/
    .exec(execFileSync(path, ['--version']))
    .slice(1)
    .map(Number);
  return major > 2 || minor >= 10;
}

function redis(path, load, { directory, port }) {
  const args = [
    ['--bind', HOST, '--port', port, '--dir', directory, '--save', ''],
    ['--appendonly', 'yes', '--appendfsync', load.persisted ? 'always' : 'everysec'],
    ['--auto-aof-rewrite-percentage', 0],
  ];
  return { command: path, args: args.flat() };
}

/** Iggy 0.8 does not compress, and Galgo's SDK cannot speak to it. */
const suitsIggy = (load) => !load.isApplication && !load.neighbour;
const isPlain = (load) =>
  load.transport === 'tcp' &&
  !(
    load.rateLimit ||
    load.pollMessages ||
    load.partitions ||
    load.readers ||
    load.encrypted ||
    load.passes?.includes('tail')
  );

const startingGalgo = (shape) => (paths, load, place) =>
  startGalgo((node) => galgo(paths.galgo, load, node), place, shape);

/** One client makes the whole load, over as many partitions as that has clients, in batches of its own making. */
function underKafkaTools(nodeCount) {
  const suffix = nodeCount > 1 ? `-${nodeCount}` : '';
  const servers = {
    galgo: { server: 'galgo', start: startingGalgo({ nodeCount, speaksKafka: true }) },
    kafka: { server: 'kafka', start: (paths, _load, place) => startKafka(paths.kafka, place, nodeCount) },
  };
  const tools = {
    java: { tool: 'kafka', drive: driveKafkaTools },
    librdkafka: { tool: 'rdkafka-performance', drive: driveLibrdkafka },
  };
  const runs = (load) => isPlain(load) && load.batchMessages > 1 && !load.persisted && !load.neighbour;
  return Object.entries(servers).flatMap(([serverName, server]) =>
    Object.entries(tools).map(([toolName, tool]) => [
      `${serverName}${suffix}-${toolName}`,
      { ...server, ...tool, runs, isOptional: true },
    ]),
  );
}

const inCluster = (copies) => ({
  ...underSdk('galgo'),
  start: startingGalgo({ nodeCount: 3, copies }),
  runs: (load) => load.transport === 'tcp' && !load.pollMessages && !load.encrypted,
  isOptional: true,
});

/**
 * `server` and `tool` name the flags that give their paths; `runs` says which loads are comparable. One with `start` in
 * place of `launch` starts its processes itself. One that `isOptional` runs only when it is named.
 */
export const CONTENDERS = {
  galgo: underIggyBench('galgo', 'iggy-bench', galgo),
  'galgo-other': underIggyBench('galgo-other', 'iggy-bench', galgo),
  'galgo-sdk': underSdk('galgo'),
  'galgo-other-sdk': underSdk('galgo-other'),
  'galgo-classic': underIggyBench('galgo', 'iggy-bench-classic', galgo),
  'galgo-other-classic': underIggyBench('galgo-other', 'iggy-bench-classic', galgo),
  'galgo-uncounted': underIggyBench('galgo', 'iggy-bench-classic', uncountedGalgo),
  'iggy-safe': {
    server: 'iggy-server',
    tool: 'iggy-bench-classic',
    launch: iggy({ IGGY_SYSTEM_PARTITION_MESSAGES_REQUIRED_TO_SAVE: '1' }),
    drive: driveIggyBench,
    runs: suitsIggy,
  },
  'iggy-default': {
    server: 'iggy-server',
    tool: 'iggy-bench-classic',
    launch: iggy({}),
    drive: driveIggyBench,
    runs: (load) => suitsIggy(load) && !load.persisted,
  },
  nats: {
    server: 'nats-server',
    tool: 'nats',
    launch: nats,
    drive: driveNatsBench,
    runs: (load, path) => isPlain(load) && (!load.persisted || natsCanSyncEachWrite(path)),
  },
  redis: {
    server: 'redis-server',
    tool: 'redis-benchmark',
    launch: redis,
    drive: driveRedisBenchmark,
    runs: isPlain,
  },
  ...Object.fromEntries([...underKafkaTools(1), ...underKafkaTools(3)]),
  'galgo-3': inCluster(3),
  'galgo-3-one-copy': inCluster(1),
  'nats-3': {
    server: 'nats-server',
    tool: 'nats',
    start: (paths, _load, place) => startNatsCluster(paths['nats-server'], paths.nats, place, 3),
    drive: driveNatsBench,
    runs: (load) => isPlain(load) && !load.persisted,
    isOptional: true,
  },
};
