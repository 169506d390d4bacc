import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { createLogger } from '../../dist/base/logger.js';
import { parseAddress, resolveConfig } from '../../dist/config/index.js';
import { openBroker } from '../../dist/server/broker.js';
import { TEST_ACCEPTORS } from './acceptors.js';
import { scratchDirectory } from './scratch.js';

export const ROOT = { username: 'iggy', password: 'iggy' };
export const GALGO_BIN = fileURLToPath(new URL('../../bin/galgo.cjs', import.meta.url));

/** Keeps a broker's process off the default ports of the other transports. */
export const TCP_ONLY = {
  GALGO_HTTP_ENABLED: 'false',
  GALGO_WEBSOCKET_ENABLED: 'false',
  GALGO_QUIC_ENABLED: 'false',
};

/** A transport is off unless a test gives its section, and then takes a free port. */
const optional = (section) => ({ enabled: section !== undefined, address: '127.0.0.1:0', ...section });

function endpoints({ host, port }) {
  return { host, port, address: `${host}:${port}`, url: `galgo://iggy:iggy@${host}:${port}` };
}

/**
 * A broker on this thread and two shards, closed when the test ends. `settings` is shaped like
 * `server.toml`; give `system.path` to open a directory again. `logs` holds its log lines.
 */
export async function startTestBroker(settings = {}, options = {}) {
  const path = settings.system?.path ?? scratchDirectory();
  const config = resolveConfig(
    {
      ...settings,
      system: { ...settings.system, path },
      tcp: { address: '127.0.0.1:0', ...settings.tcp },
      http: optional(settings.http),
      websocket: optional(settings.websocket),
      quic: optional(settings.quic),
      acceptors: { count: TEST_ACCEPTORS, ...settings.acceptors },
      shards: { count: 2, ...settings.shards },
    },
    { root: ROOT },
  );
  const logs = [];
  const logger = createLogger({ ...config.logging, format: 'json' }, 0, {
    write: (line) => logs.push(JSON.parse(line)),
  });
  const broker = await openBroker(config, logger, options);
  onTestFinished(() => broker.close());
  return {
    ...endpoints(broker.tcp),
    ...broker.addresses,
    path,
    logs,
    acceptorLoads: broker.acceptorLoads,
    failed: broker.failed,
    close: broker.close,
    reloadCertificates: broker.reloadCertificates,
  };
}

/**
 * `galgo serve` in a process of its own, killed when the test ends. Give `path` and `port` to restart one.
 * `env` holds more `GALGO_` settings, and `prefix` is a command that runs it, such as `prlimit`.
 */
export async function spawnBroker({
  path = scratchDirectory(),
  port = 0,
  shards = 2,
  acceptors = TEST_ACCEPTORS,
  env = {},
  prefix = [],
  bin = GALGO_BIN,
} = {}) {
  const [command, ...args] = [...prefix, process.execPath, bin, 'serve'];
  const child = spawn(command, args, {
    cwd: path,
    stdio: ['ignore', 'pipe', 'pipe'],
    env: {
      PATH: process.env.PATH,
      GALGO_SYSTEM_PATH: path,
      GALGO_TCP_ADDRESS: `127.0.0.1:${port}`,
      GALGO_ACCEPTORS_COUNT: String(acceptors),
      GALGO_SHARDS_COUNT: String(shards),
      GALGO_ROOT_USERNAME: ROOT.username,
      GALGO_ROOT_PASSWORD: ROOT.password,
      ...TCP_ONLY,
      ...env,
    },
  });
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal);
  const end = (signal) => {
    child.kill(signal);
    return exited;
  };
  onTestFinished(() => end('SIGKILL'));

  const logs = [];
  let errors = '';
  child.stderr.on('data', (text) => {
    errors += text;
  });
  const ready = await new Promise((resolve, reject) => {
    createInterface({ input: child.stdout }).on('line', (line) => {
      logs.push(JSON.parse(line));
      if (logs.at(-1).msg === 'Galgo is ready') resolve(logs.at(-1));
    });
    exited.then((code) => reject(new Error(`The broker ended (${code}): ${errors}${JSON.stringify(logs)}`)));
  });
  const signals = { kill: () => end('SIGKILL'), stop: () => end('SIGTERM') };
  return { ...endpoints(parseAddress(ready.tcp)), path, logs, child, exited, ...signals };
}
