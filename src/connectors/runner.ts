import { setMaxListeners } from 'node:events';
import { MiB } from '../config/quantities.js';
import type { ConnectorsConfig } from './config.js';
import { type ConnectorReport, REPORT_INTERVAL_MS } from './status.js';
import { type RunnerHost, Supervisor } from './supervisor.js';
import { BEAT_INTERVAL_MS } from './worker/messages.js';

/** Node itself, and for each thread what its heap does not show. */
const OVERHEAD_BYTES = 128 * MiB;

export interface ReportingHost extends RunnerHost {
  /** It is not called again until it has resolved, and must not reject. */
  report(connectors: ConnectorReport[]): Promise<void>;
}

/** Runs each connector on a thread of this process, until `stopping` is aborted and they have stopped. */
export async function runConnectors(config: ConnectorsConfig, host: ReportingHost, stopping: AbortSignal) {
  setMaxListeners(0, stopping);
  const supervisors = config.connectors.map((spec) => new Supervisor(spec, config.secrets, host));
  const maxBytes = config.connectors.reduce(
    (bytes, spec) => bytes + spec.memoryLimitBytes + OVERHEAD_BYTES,
    OVERHEAD_BYTES,
  );
  const checks = setInterval(() => {
    const isTooLarge = process.memoryUsage.rss() > maxBytes;
    for (const supervisor of supervisors) supervisor.check(isTooLarge);
  }, BEAT_INTERVAL_MS);
  let reporting: Promise<void> | undefined;
  const report = () => {
    reporting ??= host.report(supervisors.map((supervisor) => supervisor.report())).then(() => {
      reporting = undefined;
    });
    return reporting;
  };
  const reports = setInterval(report, REPORT_INTERVAL_MS);
  void report();
  await Promise.all(supervisors.map((supervisor) => supervisor.run(stopping)));
  clearInterval(checks);
  clearInterval(reports);
  await reporting;
  await report();
}
