import type { Command } from 'commander';
import { createLogger, type Logger } from '../../base/logger.js';
import { isLoopback } from '../../config/address.js';
import { DEFAULT_ROOT } from '../../config/environment.js';
import { type Config, loadConfig } from '../../config/index.js';
import { openBroker, type RunningBroker } from '../../server/broker.js';
import { formatAddresses } from '../../server/listeners.js';
import { tuneProcess } from '../../server/process-tuning.js';
import { repeated } from '../arguments.js';
import { ExitCode, reportFailure } from '../failure.js';
import { optionsOf } from '../global-options.js';
import { outliveTerminal } from '../interrupt.js';

interface ServeOptions {
  readonly withDefaultRootCredentials?: boolean;
  readonly kafka?: boolean;
  readonly verbose: number;
  readonly module?: readonly string[];
  readonly workDir?: string;
}

/** A terminal signals npm and the broker alike, and npm passes its own on: that is still one Ctrl-C. */
const SAME_SIGNAL_MS = 250;

/** Resolves at the first signal. A second one ends the process, which recovery treats as a kill. */
function stopSignal(logger: Logger): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    let firstAtMs: number | undefined;
    const onSignal = (signal: NodeJS.Signals) => {
      firstAtMs ??= performance.now();
      resolve(signal);
      if (performance.now() - firstAtMs < SAME_SIGNAL_MS) return;
      logger.warn({ signal }, 'Stopping at once, without a last sync');
      // `process.exit` would wait for threads that may be stuck on the disk.
      process.off(signal, onSignal).kill(process.pid, signal);
    };
    process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  });
}

/** `--module` adds to the applications that the settings name. */
function withApps(config: Config, { module = [], workDir }: ServeOptions): Config {
  const { apps } = config.values;
  const given = { work_dir: workDir ?? apps.work_dir, modules: [...apps.modules, ...module] };
  return { ...config, values: { ...config.values, apps: { ...apps, ...given } } };
}

/** Where everyone on the machine knows root's password, Kafka's clients need not give it. */
function withKafka(config: Config, { kafka: isAskedFor = false }: ServeOptions): Config {
  const kafka = { ...config.values.kafka, enabled: isAskedFor || config.values.kafka.enabled };
  if (kafka.anonymous_user === undefined && config.root === DEFAULT_ROOT && isLoopback(kafka.address.host))
    kafka.anonymous_user = DEFAULT_ROOT.username;
  return { ...config, values: { ...config.values, kafka } };
}

async function reload(broker: RunningBroker, { tls, cluster }: Config, logger: Logger): Promise<void> {
  if (!(tls.certFile ?? tls.clientCaFile ?? cluster?.tls)) {
    logger.info('SIGHUP: there are no certificate files to reload. Other settings need a restart');
    return;
  }
  await broker.reloadCertificates().then(
    () => logger.info('Reloaded the certificates'),
    (error) => logger.error(`The old certificates stay in use: ${error.message}`),
  );
}

async function serve(command: Command): Promise<void> {
  const options = optionsOf<ServeOptions>(command);
  const { config: path, withDefaultRootCredentials, verbose } = options;
  const { config, warnings, source } = loadConfig({
    path,
    env: process.env,
    cwd: process.cwd(),
    withDefaultRootCredentials,
  });
  const logger = createLogger(config.logging, verbose);
  for (const warning of warnings) logger.warn(warning);
  logger.debug({ ...config, root: undefined }, 'Settings');

  // Listening first means that a signal during recovery also ends in a clean stop.
  const signalled = stopSignal(logger);
  const starting = new AbortController();
  void signalled.then(() => starting.abort());
  const opening = openBroker(withKafka(withApps(config, options), options), logger, {
    signal: starting.signal,
  });
  outliveTerminal();
  process.on('SIGHUP', () =>
    opening.then(
      (opened) => reload(opened, config, logger),
      () => {},
    ),
  );
  const broker = await opening.catch((error) => {
    reportFailure(error);
    // Whatever a failed start has left running must not keep the process alive.
    return process.exit();
  });
  tuneProcess();
  logger.info(
    {
      ...formatAddresses(broker.addresses),
      acceptors: Math.max(1, broker.acceptorLoads().length - 1),
      shards: config.shards.count,
      data: config.system.path,
      settings: source,
    },
    'Galgo is ready',
  );

  const stopped = signalled.then(async (signal) => {
    logger.info({ signal }, 'Stopping: finishing requests and syncing');
    await broker.close();
    return undefined;
  });
  const failure = await Promise.race([broker.failed, stopped]);
  if (failure) {
    logger.fatal({ err: failure }, `Galgo stopped after a fault: ${failure.message}`);
    // Ending the process closes every socket, so no client is left waiting.
    process.exit(ExitCode.failed);
  }
  logger.info('Galgo has stopped');
}

export function define(command: Command): void {
  command
    .option('--config <file>', 'settings, TOML or JSON (default: configs/server.toml, if it is there)')
    .option('--with-default-root-credentials', 'at first start, make the root user iggy with password iggy')
    .option('--kafka', "also accept Kafka's clients, by default on 127.0.0.1:9092")
    .option(
      '--module <spec>',
      "start an application, as in 'path=…;entrypoint=…;capabilities=…;args=…'; repeatable",
      repeated(String),
    )
    .option('--work-dir <folder>', 'where the modules folder is (default: GALGO_WORK_DIR, or here)')
    .option('-v, --verbose', 'log more; repeat for still more', (_, count: number) => count + 1, 0)
    .addHelpText(
      'after',
      '\nGALGO_<SECTION>_<KEY> overrides any setting:\n  GALGO_TCP_ADDRESS=127.0.0.1:9000 GALGO_SHARDS_COUNT=2 galgo serve',
    )
    .action(() => serve(command));
}
