/** Runs etcd and three nodes on this machine, to try a cluster out. A node that ends is started again. */
import { spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { InvalidArgumentError, program } from 'commander';

const HOST = '127.0.0.1';
const GALGO = fileURLToPath(new URL('../bin/galgo.cjs', import.meta.url));
/** The first node's, which are the defaults. Each further node's are 100 higher. */
const PORTS = { TCP: 8090, CLUSTER: 8091, WEBSOCKET: 8092, HTTP: 3000, KAFKA: 9092 };
const ETCD_PORTS = { client: 8379, peer: 8380 };
const NAMES = ['node-1', 'node-2', 'node-3'];
const RESTART_AFTER_SECONDS = 15;

function shift(text) {
  if (/^\d+$/.test(text) && Number(text) <= 56_000) return Number(text);
  throw new InvalidArgumentError('Give a whole number up to 56000.');
}

const options = program
  .description('Runs etcd and three nodes on this machine.')
  .option('--directory <path>', 'where they keep their data', 'local_cluster')
  .option('--shift-ports <count>', 'add this to every port', shift, 0)
  .option('--kafka', "serve Kafka's clients too")
  .option('--with-default-root-credentials', 'make the root user iggy with password iggy')
  .parse()
  .opts();
const directory = resolve(options.directory);
const addressOf = (port, index = 0) => `${HOST}:${port + options.shiftPorts + 100 * index}`;
const etcdUrl = `http://${addressOf(ETCD_PORTS.client)}`;
const stopping = new AbortController();

function kept(name) {
  const path = join(directory, name);
  if (!existsSync(path)) writeFileSync(path, randomBytes(16).toString('hex'), { mode: 0o600 });
  return readFileSync(path, 'utf8').trim();
}

/** It gets no Ctrl-C from the terminal, so that the nodes can stop before etcd does. */
function run(name, command, args, env = {}) {
  const child = spawn(command, args, { env: { ...process.env, ...env }, stdio: 'pipe', detached: true });
  for (const input of [child.stdout, child.stderr])
    createInterface({ input }).on('line', (line) => console.log(`${name} | ${line}`));
  process.once('exit', () => child.kill('SIGKILL'));
  const ended = once(child, 'close');
  const stop = () => {
    child.kill('SIGTERM');
    child.kill('SIGCONT');
    return ended;
  };
  return { pid: child.pid, ended, stop };
}

function runEtcd() {
  const peerUrl = `http://${addressOf(ETCD_PORTS.peer)}`;
  const args = [
    ['--data-dir', join(directory, 'etcd'), '--logger', 'zap', '--log-level', 'error'],
    ['--listen-client-urls', etcdUrl, '--advertise-client-urls', etcdUrl],
    ['--listen-peer-urls', peerUrl, '--initial-advertise-peer-urls', peerUrl],
    ['--name', 'local', '--initial-cluster', `local=${peerUrl}`],
  ];
  return run('etcd  ', 'etcd', args.flat());
}

function runNode(name, index) {
  const flags = options.withDefaultRootCredentials ? ['--with-default-root-credentials'] : [];
  return run(name, process.execPath, [GALGO, 'serve', ...flags], {
    ...Object.fromEntries(
      Object.entries(PORTS).map(([section, port]) => [`GALGO_${section}_ADDRESS`, addressOf(port, index)]),
    ),
    ...(flags.length === 0 && { GALGO_ROOT_PASSWORD: kept('root-password') }),
    ...(options.kafka && { GALGO_KAFKA_ENABLED: 'true' }),
    GALGO_QUIC_ENABLED: 'false',
    GALGO_SYSTEM_PATH: join(directory, name),
    GALGO_CLUSTER_ETCD: etcdUrl,
    GALGO_CLUSTER_NODE_NAME: name,
    GALGO_CLUSTER_SECRET: kept('secret'),
  });
}

const pause = (ms) => sleep(ms, undefined, { signal: stopping.signal }).catch(() => {});

/** False if it ended first. */
async function becomesReady({ ended }, url) {
  let hasEnded = false;
  void ended.then(() => {
    hasEnded = true;
  });
  while (!hasEnded && !stopping.signal.aborted) {
    await pause(200);
    const answer = await fetch(url, { signal: AbortSignal.timeout(1000) }).catch(() => undefined);
    if (answer?.ok) return !hasEnded;
  }
  return false;
}

async function keepRunning(nodes, index) {
  for (;;) {
    await nodes[index].ended;
    if (stopping.signal.aborted) return;
    console.log(`${NAMES[index]} has ended, and starts again in ${RESTART_AFTER_SECONDS} seconds.`);
    await pause(RESTART_AFTER_SECONDS * 1000);
    if (stopping.signal.aborted) return;
    nodes[index] = runNode(NAMES[index], index);
    console.log(`${NAMES[index]} is now process ${nodes[index].pid}.`);
  }
}

function welcome(nodes) {
  const password = options.withDefaultRootCredentials ? 'iggy' : kept('root-password');
  const addresses = NAMES.map((_, index) => addressOf(PORTS.TCP, index));
  const lines = NAMES.map((name, index) => {
    const kafka = options.kafka ? `, Kafka ${addressOf(PORTS.KAFKA, index)}` : '';
    return `  ${name}: process ${nodes[index].pid}, TCP ${addresses[index]}${kafka}, http://${addressOf(PORTS.HTTP, index)}/ui`;
  });
  console.log(`
The cluster is up, with its data in ${directory}. Ctrl-C stops it.
${lines.join('\n')}
For the SDK: galgo://iggy:${password}@${addresses.join(',')}
In another terminal:
  export GALGO_USERNAME=iggy GALGO_PASSWORD=${password}
  npx galgo --tcp-server-address ${addresses.join(',')} cluster status
`);
}

if (spawnSync('etcd', ['--version']).error) {
  console.error(`A cluster needs etcd 3.4 or later, and there is none on the PATH. To install it:
  Debian, Ubuntu:  sudo apt install etcd-server
  macOS:           brew install etcd
  Others:          https://etcd.io/docs/latest/install/`);
  process.exit(1);
}
mkdirSync(directory, { recursive: true, mode: 0o700 });
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => stopping.abort());
const stopped = once(stopping.signal, 'abort');

const etcd = runEtcd();
const nodes = (await becomesReady(etcd, `${etcdUrl}/health`)) ? NAMES.map(runNode) : [];
const readiness = nodes.map((node, index) =>
  becomesReady(node, `http://${addressOf(PORTS.HTTP, index)}/health/ready`),
);
if (nodes.length > 0 && (await Promise.all(readiness)).every(Boolean)) {
  welcome(nodes);
  for (const index of nodes.keys()) void keepRunning(nodes, index);
  await stopped;
} else if (!stopping.signal.aborted) {
  console.error('The cluster did not start; the lines above say why.');
  process.exitCode = 1;
}
await Promise.all(nodes.map((node) => node.stop()));
await etcd.stop();
