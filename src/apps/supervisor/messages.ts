/** What passes between the broker's thread and the supervisor's. */
import type { MessagePort } from 'node:worker_threads';
import type { Status } from '../abi.js';
import type { Spec } from '../spec.js';
import type { Supervisor } from './supervisor.js';

export interface SupervisorSettings {
  readonly workDirectory: string;
  readonly maxRunning: number;
  readonly maxMemoryBytes: number;
  readonly spinTimeoutMs: number;
}

export interface Owner {
  readonly id: number;
  readonly name: string;
  /** Tells the user from a later one with the same id. */
  readonly createdAt: number;
}

export interface AppStatus extends Pick<Spec, 'name' | 'path' | 'entrypoint' | 'restart' | 'capabilities'> {
  readonly user: string;
  readonly parent: string | null;
  readonly state: 'running' | 'restarting' | 'exited' | 'failed' | 'stopped';
  readonly restarts: number;
  readonly exitCode: number | null;
  /** Why it last failed. */
  readonly reason: string | null;
  /** What it last flooded. */
  readonly slowed: string | null;
  /** Microseconds since the Unix epoch. */
  readonly startedAt: number;
  readonly memoryBytes: number;
}

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error'] as const;

export interface LogRecord {
  readonly timestamp: number;
  readonly level: (typeof LOG_LEVELS)[number];
  readonly app: string;
  /** Whether the application said it, or the broker did about the application. */
  readonly source: 'guest' | 'broker';
  readonly message: string;
  readonly fields: Readonly<Record<string, string>>;
}

export interface LogPage {
  readonly records: readonly LogRecord[];
  /** Those that were no longer kept. */
  readonly missedCount: number;
  /** The `from` of the next page. */
  readonly next: number;
  /** Set once the application has ended for good, and so this page is the last. */
  readonly ended: AppStatus | null;
}

export type Orders = Pick<Supervisor, 'install' | 'start' | 'stop' | 'list' | 'logs' | 'close'>;

export type ToSupervisor =
  | { readonly id: number; readonly order: keyof Orders; readonly args: readonly unknown[] }
  | { readonly id: number; readonly localListener: MessagePort | undefined };

export type FromSupervisor =
  | { readonly id: number; readonly result: unknown }
  | { readonly id: number; readonly status: keyof typeof Status; readonly message: string }
  | { readonly id: number; readonly listenFor: Owner; readonly label: string }
  | { readonly record: LogRecord }
  | { readonly statuses: readonly AppStatus[] };
