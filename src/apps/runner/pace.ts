/** How fast a guest may do what costs others something. Past that it sleeps, and nothing is lost. */
import type { CallName } from '../abi.js';

const REPORT_EVERY_MS = 60_000;

/** A second's allowance, and how much may come at once. */
const ALLOWANCES = {
  calls: [20_000, 20_000],
  'log records': [200, 1000],
  'refused calls': [1000, 1000],
  'new handles': [2000, 1000],
  connections: [100, 200],
  children: [2, 10],
} as const;
export type Flood = keyof typeof ALLOWANCES;

const FLOODS: Partial<Record<CallName, Flood>> = {
  log: 'log records',
  process_start: 'children',
  channel_create: 'new handles',
  channel_reader: 'new handles',
  channel_attach: 'new handles',
  directory_list: 'new handles',
  wire: 'new handles',
  topic_reader: 'connections',
  topic_keyed_reader: 'connections',
  topic_writer: 'connections',
  request_server: 'connections',
  tls_server: 'connections',
  tls_client: 'connections',
  http_bind: 'connections',
  http_connect: 'connections',
  quic_bind: 'connections',
  quic_connect: 'connections',
};

/** A long log record counts as one for each KiB. */
export function costOf(name: CallName, args: readonly unknown[]): [Flood, number] {
  const units = name === 'log' ? Math.ceil(args.join('').length / 1024) : 1;
  return [FLOODS[name] ?? 'calls', units];
}

export class Pace {
  /** When each allowance will be whole again. */
  readonly #fullAtMs = new Map<Flood, number>();
  readonly #reportedAtMs = new Map<Flood, number>();
  readonly #report: (flood: Flood) => void;

  constructor(report: (flood: Flood) => void) {
    this.#report = report;
  }

  /** Returns how long to sleep first. */
  spend(flood: Flood, units: number): number {
    const [perSecond, burst] = ALLOWANCES[flood];
    const nowMs = performance.now();
    const fullAtMs = Math.max(nowMs, this.#fullAtMs.get(flood) ?? 0) + (units * 1000) / perSecond;
    this.#fullAtMs.set(flood, fullAtMs);
    const sleepMs = fullAtMs - nowMs - (burst * 1000) / perSecond;
    if (sleepMs > 0 && nowMs >= (this.#reportedAtMs.get(flood) ?? -Infinity) + REPORT_EVERY_MS) {
      this.#reportedAtMs.set(flood, nowMs);
      this.#report(flood);
    }
    return sleepMs;
  }
}
