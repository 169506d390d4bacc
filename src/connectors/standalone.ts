import { hostname } from 'node:os';
import type { Logger } from '../base/logger.js';
import type { ClientOptions } from '../client/client.js';
import { Connection } from '../client/connection/connection.js';
import { hasCode } from '../client/errors.js';
import type { ConnectorsConfig } from './config.js';
import { runConnectors } from './runner.js';
import type { ConnectorReport } from './status.js';

const REPORT_TIMEOUT_MS = 3000;

/** Runs connectors in this process, against a broker elsewhere, and tells that broker how they are. */
export async function runStandalone(
  config: ConnectorsConfig,
  options: ClientOptions,
  logger: Logger,
  stopping: AbortSignal,
): Promise<void> {
  const runner = `${hostname().slice(0, 200)}:${process.pid}`;
  let connection: Connection | undefined;
  let wasDenied = false;

  async function report(connectors: ConnectorReport[]): Promise<void> {
    try {
      if (connection?.isClosed !== false)
        connection = await Connection.open({ ...options, timeoutMs: REPORT_TIMEOUT_MS });
      await connection.manage('connectors.report', { runner, connectors });
    } catch (error) {
      // Any other failure is the broker's absence, which the connectors log themselves.
      if (!hasCode(error, 'unauthorized') || wasDenied) return;
      wasDenied = true;
      logger.warn(
        'The broker will not show these connectors, as their user lacks the right to manage servers',
      );
    }
  }

  await runConnectors(
    config,
    {
      access: () => ({ options }),
      log: (level, connector, message) => logger[level]({ connector }, message),
      report,
    },
    stopping,
  );
  await connection?.close();
}
