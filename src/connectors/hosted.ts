/** Connectors beside the broker. They get a process, as a thread's leaks and native crashes would be the broker's. */
import { fork } from 'node:child_process';
import { createHash } from 'node:crypto';
import { MessageChannel } from 'node:worker_threads';
import { messageOf } from '../base/errors.js';
import { backoffMs, pause } from '../client/backoff.js';
import { Duties } from '../core/duties.js';
import type { ClientHost, Feature } from '../core/feature.js';
import { ROOT_ID } from '../core/users/root.js';
import { type ConnectorsConfig, loadConnectors } from './config.js';
import { PortRelay, type RelayMessage } from './port-relay.js';
import type { ConnectorReport, StatusBoard } from './status.js';
import { firstReport, STEADY_MS, STOP_GRACE_MS } from './supervisor.js';
import type { LogLevel } from './worker/messages.js';

const RUNNER = 'broker';
const RESTART_DELAY_MS = 250;
const MAX_RESTART_DELAY_MS = 30_000;
/** The broker's own settings include root's password and the encryption keys. */
const BROKER_VARIABLE = /^(GALGO|IGGY)_/;

export type ToChild = RelayMessage | { type: 'start'; config: ConnectorsConfig } | { type: 'stop' };
export type FromChild =
  | RelayMessage
  | { type: 'ready' }
  | { type: 'open'; id: number }
  | { type: 'log'; level: LogLevel; connector: string; message: string }
  | { type: 'report'; connectors: ConnectorReport[] };

/** Resolves to how the process ended. */
async function runChild(
  host: ClientHost,
  config: ConnectorsConfig,
  report: (connectors: ConnectorReport[]) => void,
  stopping: AbortSignal,
): Promise<string> {
  const { logger, state } = host;
  const child = fork(new URL('./child.js', import.meta.url), {
    env: Object.fromEntries(Object.entries(process.env).filter(([name]) => !BROKER_VARIABLE.test(name))),
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  // What cannot be sent was for a process that has ended, which is reported below.
  const send = (message: ToChild) => child.connected && child.send(message, () => {});
  const relay = new PortRelay(send);

  function open(id: number): void {
    const username = host.config.values.connectors.user ?? state.users.get(ROOT_ID)?.name ?? '';
    const localListener = host.listenLocally(username, 'connectors');
    const { port1, port2 } = new MessageChannel();
    localListener.postMessage(port2, [port2]);
    port1.on('close', () => localListener.close());
    relay.add(id, port1);
  }

  let isReady = false;
  child.on('message', (message: FromChild) => {
    if (message.type === 'ready') {
      isReady = true;
      send({ type: 'start', config });
    } else if (message.type === 'open') open(message.id);
    else if (message.type === 'log') logger[message.level]({ connector: message.connector }, message.message);
    else if (message.type === 'report') report(message.connectors);
    else relay.receive(message);
  });
  let grace: NodeJS.Timeout | undefined;
  const stop = () => {
    send({ type: 'stop' });
    grace = setTimeout(() => child.kill('SIGKILL'), isReady ? STOP_GRACE_MS + 1000 : 0);
  };
  stopping.addEventListener('abort', stop);
  return new Promise<string>((resolve) => {
    child.on('error', ({ message }) => resolve(message));
    child.on('exit', (code, signal) => resolve(signal ?? `code ${code}`));
  }).finally(() => {
    clearTimeout(grace);
    stopping.removeEventListener('abort', stop);
    relay.close();
  });
}

/** Resolves once `stopping` is aborted and the process has ended. */
async function keepRunning(
  host: ClientHost,
  config: ConnectorsConfig,
  board: StatusBoard,
  stopping: AbortSignal,
): Promise<void> {
  const { logger, cluster } = host;
  const node = cluster?.nodes().find(({ id }) => id === cluster.selfId);
  const runner = node ? `${RUNNER} ${node.name}` : RUNNER;
  let latest: ConnectorReport[] = [];
  let restartCount = 0;
  const report = (connectors: ConnectorReport[]) => {
    latest = connectors;
    const withRestarts = connectors.map((row) => ({ ...row, restarts: row.restarts + restartCount }));
    board.report({ runner, connectors: withRestarts });
  };
  report(config.connectors.map(firstReport));
  for (let failureCount = 1; !stopping.aborted; failureCount++) {
    const startedAtMs = performance.now();
    const how = await runChild(host, config, report, stopping).catch(messageOf);
    if (stopping.aborted) break;
    const error = `The connectors' process ended (${how}).`;
    logger.error(`Will restart: ${error}`);
    restartCount += 1;
    report(latest.map((row) => ({ ...row, state: 'retrying', lag: null, error })));
    if (performance.now() - startedAtMs > STEADY_MS) failureCount = 1;
    await pause(backoffMs(failureCount, RESTART_DELAY_MS, MAX_RESTART_DELAY_MS), stopping).catch(() => {});
  }
  report(latest.map((row) => ({ ...row, state: 'stopped', lag: null, error: null })));
}

/** Nodes whose files name the same connectors take turns at them. */
function dutyKeyOf({ connectors }: ConnectorsConfig): string {
  const names = JSON.stringify(connectors.map(({ name }) => name).sort());
  return `connectors/${createHash('sha256').update(names).digest('hex').slice(0, 16)}`;
}

/** A mistake in the file stops the broker's start. Nothing that happens later affects it. */
export function hostConnectors(host: ClientHost, path: string, board: StatusBoard): Feature {
  const { logger, state, cluster, config: settings } = host;
  const config = loadConnectors(path, process.env);
  const { user } = settings.values.connectors;
  if (user !== undefined && state.users.get(user) === undefined) {
    logger.warn({ user }, 'The connectors wait for connectors.user to be created');
  }
  const run = (stopping: AbortSignal) => keepRunning(host, config, board, stopping);
  if (cluster) return Duties.of(cluster, logger).offer(dutyKeyOf(config), { run });
  const stopping = new AbortController();
  const running = run(stopping.signal);
  return {
    close() {
      stopping.abort();
      return running;
    },
  };
}
