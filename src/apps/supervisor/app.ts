import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/errors.js';
import { checkArguments } from '../arguments.js';
import type { LoadedModule } from '../modules.js';
import type { Spec } from '../spec.js';
import { Channel } from './channels.js';
import { AppLog } from './log.js';
import type { AppStatus, LogRecord, Owner } from './messages.js';
import { type Outcome, Run } from './run.js';
import type { Supervisor } from './supervisor.js';

const FIRST_RESTART_MS = 100;
/** The longest pause before a restart. A run that lasts this long starts the pauses afresh. */
const STEADY_MS = 30_000;

interface Placement {
  readonly spec: Spec;
  readonly owner: Owner;
  readonly parent: App | undefined;
  readonly seat: number;
}

function failureOf(outcome: Outcome): string | undefined {
  if ('failure' in outcome) return outcome.failure;
  return outcome.exitCode === 0 ? undefined : `It exited with the code ${outcome.exitCode}.`;
}

/** An application, from its start through its restarts to its end. */
export class App implements Placement {
  readonly supervisor: Supervisor;
  readonly spec: Spec;
  readonly owner: Owner;
  readonly parent: App | undefined;
  readonly seat: number;
  readonly root: App;
  readonly log = new AppLog();
  readonly ended: Promise<void>;
  hasEnded = false;
  childCount = 0;
  slowed: string | null = null;
  run: Run;
  readonly #stopping = new AbortController();
  #state: AppStatus['state'] = 'running';
  #restarts = 0;
  #exitCode: number | null = null;
  #reason: string | null = null;

  /** Throws if the first run cannot begin. */
  constructor(supervisor: Supervisor, { spec, owner, parent, seat }: Placement, module: LoadedModule) {
    this.supervisor = supervisor;
    this.spec = spec;
    this.owner = owner;
    this.parent = parent;
    this.seat = seat;
    this.root = parent?.root ?? this;
    this.run = this.#begin(module);
    this.ended = this.#live();
  }

  get status(): AppStatus {
    const { name, path, entrypoint, restart, capabilities } = this.spec;
    return {
      ...{ name, path, entrypoint, restart, capabilities },
      user: this.owner.name,
      parent: this.parent?.spec.name ?? null,
      state: this.#state,
      restarts: this.#restarts,
      exitCode: this.#exitCode,
      reason: this.#reason,
      slowed: this.slowed,
      startedAt: this.run.startedAtMs * 1000,
      memoryBytes: this.#state === 'running' ? this.run.memoryBytes : 0,
    };
  }

  stop(): Promise<void> {
    this.#stopping.abort();
    this.run.stop();
    return this.ended;
  }

  /** A child's records are also its ancestors', so that one log shows the whole family. */
  record(entry: Omit<LogRecord, 'timestamp' | 'app'>): LogRecord {
    const record = { timestamp: Date.now() * 1000, app: this.spec.name, ...entry };
    for (let app: App | undefined = this; app; app = app.parent) app.log.add(record);
    this.supervisor.broker.tell({ record });
    return record;
  }

  report(level: LogRecord['level'], message: string): void {
    this.record({ level, source: 'broker', message, fields: {} });
  }

  /** A resource is a handle of the parent's, or without a parent the ticket of a shared channel. */
  #begin({ bytes, facts }: LoadedModule): Run {
    const args = checkArguments(this.spec, facts).map((value) => {
      if (typeof value !== 'object' || value instanceof Uint8Array) return value;
      return this.parent
        ? this.parent.run.handles.get(Number(value.resource), Channel).shared
        : this.supervisor.channels.redeem(value.resource.toLowerCase());
    });
    const run = new Run(this, bytes, args);
    this.#state = 'running';
    this.slowed = null;
    this.report('info', 'The application started.');
    return run;
  }

  async #live(): Promise<void> {
    const { signal } = this.#stopping;
    let outcome = await this.run.ended;
    let pauseMs = FIRST_RESTART_MS;
    while (this.#settle(outcome)) {
      this.#state = 'restarting';
      this.supervisor.publish();
      try {
        await sleep(pauseMs, undefined, { signal });
        const module = await this.supervisor.modules.load(this.spec.path);
        signal.throwIfAborted();
        this.#restarts += 1;
        this.run = this.#begin(module);
        this.supervisor.publish();
        outcome = await this.run.ended;
        if (Date.now() - this.run.startedAtMs > STEADY_MS) pauseMs = FIRST_RESTART_MS / 2;
      } catch (error) {
        outcome = { failure: `It could not start again: ${messageOf(error)}` };
      }
      pauseMs = Math.min(STEADY_MS, pauseMs * 2);
    }
    this.hasEnded = true;
    this.log.wake();
  }

  /** Notes how a run ended, and returns whether another is due. */
  #settle(outcome: Outcome): boolean {
    this.#exitCode = 'exitCode' in outcome ? outcome.exitCode : null;
    if (this.#stopping.signal.aborted) {
      // Between runs, the last one's failure has been reported already.
      const failure = this.#state === 'running' ? failureOf(outcome) : undefined;
      this.#state = 'stopped';
      this.#reason = failure ?? this.#reason;
      if (failure) this.report('warn', `The application was stopped. ${failure}`);
      else this.report('info', 'The application was stopped.');
      return false;
    }
    const how = failureOf(outcome);
    const hasFailed = how !== undefined;
    this.#state = hasFailed ? 'failed' : 'exited';
    if (hasFailed) this.#reason = how;
    this.report(
      hasFailed ? 'error' : 'info',
      hasFailed ? `The application failed. ${how}` : 'The application exited.',
    );
    return this.spec.restart === 'always' || (this.spec.restart === 'on-failure' && hasFailed);
  }
}
