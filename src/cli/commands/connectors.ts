import type { Command } from 'commander';
import type { ConnectorStatus } from '../../connectors/status.js';
import { kindOf } from '../failure.js';
import { outliveTerminal, untilInterrupted } from '../interrupt.js';
import { type Columns, counted } from '../output.js';
import { action, openConnection, type Session } from '../session.js';

const STATUS: Columns<Omit<ConnectorStatus, 'lag'> & { readonly lag: string }> = {
  name: 'Name',
  kind: 'Kind',
  plugin: 'Plugin',
  topic: 'Topic',
  runner: 'Runner',
  state: 'State',
  delivered: 'Delivered',
  filtered: 'Filtered',
  deadLettered: 'Dead letters',
  lag: 'Lag',
  error: 'Reason',
};

async function load(file: string) {
  const { loadConnectors } = await import('../../connectors/config.js');
  return loadConnectors(file, process.env);
}

async function run({ options, target }: Session, file: string): Promise<void> {
  const config = await load(file);
  const [{ runStandalone }, { createLogger }] = await Promise.all([
    import('../../connectors/standalone.js'),
    import('../../base/logger.js'),
  ]);
  const credentials = await target().credentials();
  // A wrong login is the user's to fix. A broker that is down is waited for.
  await openConnection(target(), credentials).then(
    (connection) => connection.close(),
    (error) => kindOf(error) === 'unreachable' || Promise.reject(error),
  );
  const format = process.stderr.isTTY && !options.json ? 'pretty' : 'json';
  const logger = createLogger({ level: options.quiet ? 'warn' : 'info', format }, 0, process.stderr);
  const hangUp = new AbortController();
  outliveTerminal();
  process.on('SIGHUP', () => {
    logger.info('SIGHUP: stopping');
    hangUp.abort();
  });
  await untilInterrupted((signal) =>
    runStandalone(
      config,
      { ...target().route, ...credentials },
      logger,
      AbortSignal.any([signal, hangUp.signal]),
    ),
  );
}

async function check({ output }: Session, file: string): Promise<void> {
  const { connectors } = await load(file);
  const summary = connectors.map(({ name, kind, plugin, stream, topic }) => ({
    name,
    kind,
    plugin,
    stream,
    topic,
  }));
  output.done(`${file} is in order: ${counted(connectors.length, 'connector')}.`, summary);
}

async function status({ connect, output }: Session): Promise<void> {
  const { connectors } = await (await connect()).inspect<{ connectors: ConnectorStatus[] }>(
    'connectors.status',
  );
  if (output.isJson) return output.json(connectors);
  const rows = connectors.map((row) => ({
    ...row,
    topic: `${row.stream}/${row.topic}`,
    lag: row.lag === null ? '' : `${row.lag} ${row.lagUnit}`,
    error: row.error ?? row.notice ?? null,
  }));
  output.list(rows, STATUS);
}

export function define(command: Command): void {
  const file = ['<file>', 'a TOML file of sources and sinks'] as const;
  command
    .command('run')
    .description('run connectors until interrupted')
    .argument(...file)
    .action(action(run));
  command
    .command('check')
    .description('look for mistakes in a file, and run nothing')
    .argument(...file)
    .action(action(check));
  command
    .command('status')
    .alias('list')
    .description('show the state and lag of every connector')
    .action(action(status));
}
