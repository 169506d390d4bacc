import { z } from 'zod/v3';

export const MAX_CONNECTORS = 64;
export const MAX_ERROR_LENGTH = 1000;
/** A runner reports this often, and is taken for lost after ten times as long. */
export const REPORT_INTERVAL_MS = 1000;
const LOST_AFTER_MICROS = 10 * REPORT_INTERVAL_MS * 1000;
const MAX_ROWS = 1024;

const name = z.string().min(1).max(255);
const amount = z.number().finite().nonnegative();

const connectorReport = z.object({
  name,
  kind: z.enum(['source', 'sink']),
  plugin: name,
  stream: name,
  topic: name,
  deadLetterTopic: name,
  state: z.enum(['starting', 'running', 'standby', 'retrying', 'stopped', 'lost']),
  delivered: amount,
  filtered: amount,
  deadLettered: amount,
  retries: amount,
  restarts: amount,
  rewinds: amount.default(0),
  skipped: amount.default(0),
  lag: amount.nullable(),
  lagUnit: name,
  error: z.string().max(MAX_ERROR_LENGTH).nullable(),
  /** The latest rewind or skip, in words. */
  notice: z.string().max(MAX_ERROR_LENGTH).nullable().default(null),
});

export const runnerReport = z.object({
  runner: name,
  connectors: z.array(connectorReport).max(MAX_CONNECTORS),
});

export type ConnectorReport = z.infer<typeof connectorReport>;
export type RunnerReport = z.infer<typeof runnerReport>;
/** `reportedAt` is in microseconds since the Unix epoch. */
export type ConnectorStatus = ConnectorReport & { readonly runner: string; readonly reportedAt: number };

/** What each runner last said of each connector. When it is full, the oldest report goes. */
export class StatusBoard {
  readonly #rows = new Map<string, ConnectorStatus>();
  readonly #now: () => number;

  constructor(now: () => number) {
    this.#now = now;
  }

  report({ runner, connectors }: RunnerReport): void {
    for (const connector of connectors) {
      const key = JSON.stringify([connector.name, runner]);
      this.#rows.delete(key);
      this.#rows.set(key, { ...connector, runner, reportedAt: this.#now() });
    }
    for (const key of [...this.#rows.keys()].slice(0, -MAX_ROWS)) this.#rows.delete(key);
  }

  /** A runner that has gone is listed until another reports the same connector. `elsewhere` are other nodes' lists. */
  list(elsewhere: readonly ConnectorStatus[] = []): ConnectorStatus[] {
    const now = this.#now();
    const own = [...this.#rows.values()].reverse().map((row): ConnectorStatus => {
      const isLost = row.state !== 'stopped' && now - row.reportedAt > LOST_AFTER_MICROS;
      return isLost ? { ...row, state: 'lost', lag: null, error: 'Its runner has stopped reporting.' } : row;
    });
    const order = ({ name, runner }: ConnectorStatus) => `${name} ${runner}`;
    const seenNames = new Set<string>();
    const rows = new Map<string, ConnectorStatus>();
    for (const row of [...own, ...elsewhere].sort((a, b) => b.reportedAt - a.reportedAt)) {
      const hasGone = row.state === 'lost' || row.state === 'stopped';
      if ((hasGone && seenNames.has(row.name)) || rows.has(order(row))) continue;
      seenNames.add(row.name);
      rows.set(order(row), row);
    }
    return [...rows.values()].sort((a, b) => (order(a) < order(b) ? -1 : 1));
  }
}
