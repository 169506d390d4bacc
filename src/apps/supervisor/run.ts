import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import { messageOf } from '../../base/errors.js';
import type { Client } from '../../client/client.js';
import { formatDuration } from '../../config/quantities.js';
import { lazy } from '../../core/lazy.js';
import { AppError, type ArgumentsOf, type CallName, type LocalCallName, PAGE_BYTES } from '../abi.js';
import type { ArgumentValue } from '../arguments.js';
import { type CapabilityName, demand, nameOf } from '../capabilities.js';
import { Control } from '../control.js';
import type { Answer, ChannelGrant, GuestCall, GuestEvent, GuestSetup, Result } from '../runner/messages.js';
import type { App } from './app.js';
import { CALLS } from './calls.js';
import { grantChannel, SharedChannel } from './channels.js';
import { Handles } from './handles.js';

const loadLocalClient = lazy(() => import('../../client/local.js'));

/** How long a guest has to return once it is told to stop. */
const GRACE_MS = 2000;

export type Outcome = Exclude<GuestEvent, { slowed: string }>;

/** Returning nothing gives the guest 0. */
export type Calls<Name extends Exclude<CallName, LocalCallName>> = {
  readonly [Each in Name]: (
    run: Run,
    ...args: ArgumentsOf<Each>
  ) => Result | void | Promise<Result> | Promise<void>;
};

/** By the codes of the SDK's errors. */
const STATUSES: [RegExp, AppError['status']][] = [
  [/^(unauthorized|unauthenticated|invalidCredentials)$/, 'denied'],
  [/NotFound$|^noReplier$/, 'notFound'],
  [/^invalid|^ERR_(INVALID|HTTP_INVALID|UNESCAPED)/, 'invalid'],
];

export function refusalOf(error: unknown): Extract<Answer, { status: string }> {
  const code = String((error as { code?: unknown } | undefined)?.code);
  const status =
    error instanceof AppError ? error.status : STATUSES.find(([pattern]) => pattern.test(code))?.[1];
  return { status: status ?? 'failed', message: messageOf(error) };
}

/** One run of an entrypoint: its thread, and everything that it holds. */
export class Run {
  readonly app: App;
  readonly handles: Handles;
  readonly startedAtMs = Date.now();
  /** Resolves once the thread has gone and all it held is closed. */
  readonly ended: Promise<Outcome>;
  readonly #control: Control;
  readonly #worker: Worker;
  #outcome: Outcome | undefined;
  #client: Promise<Client> | undefined;
  #localListener: MessagePort | undefined;
  #graceTimer: NodeJS.Timeout | undefined;
  #answering: Promise<void> | undefined;
  #hasExited = false;

  constructor(app: App, bytes: GuestSetup['bytes'], values: readonly (ArgumentValue | SharedChannel)[]) {
    const { bells, settings } = app.supervisor;
    this.app = app;
    this.#control = new Control(bells, app.seat);
    this.#control.set('parked', 1);
    this.handles = new Handles(this.#control);
    const channels: ChannelGrant[] = [];
    const { port1, port2 } = new MessageChannel();
    try {
      const args = values.map((value) => {
        if (!(value instanceof SharedChannel)) return value;
        const grant = grantChannel(this, value);
        channels.push(grant);
        return grant.handle;
      });
      const { entrypoint, capabilities, name } = app.spec;
      const setup: GuestSetup = {
        ...{ bytes, entrypoint, args, channels, bells },
        granted: capabilities.map(nameOf),
        maxMemoryBytes: settings.maxMemoryBytes,
        seat: app.seat,
        words: this.#control.words,
        port: port2,
      };
      this.#worker = new Worker(new URL('../runner/thread.js', import.meta.url), {
        name: `app-${name}`,
        workerData: setup,
        transferList: [port2],
        resourceLimits: { maxYoungGenerationSizeMb: 4 },
      });
    } catch (error) {
      port1.close();
      void this.handles.closeAll();
      throw error;
    }
    port1.on('message', (call: GuestCall) => {
      this.#answering = this.#answer(port1, call);
    });
    this.ended = this.#watch().finally(() => port1.close());
  }

  get memoryBytes(): number {
    return this.#control.get('memoryPages') * PAGE_BYTES;
  }

  /** Returns `scope` in its one spelling, if this application may use it. */
  demand(capability: CapabilityName, scope: string): string {
    return demand(this.app.spec.capabilities, capability, scope);
  }

  /** Logged in as the application's user, so that the broker's own rights and limits hold. */
  client(): Promise<Client> {
    this.#client ??= this.#connect().catch((error) => {
      this.#localListener?.close();
      this.#client = undefined;
      throw error;
    });
    return this.#client;
  }

  stop(): void {
    if (this.#hasExited) return;
    this.#control.stop();
    this.#graceTimer ??= setTimeout(
      () => this.#kill('It did not return when it was told to stop.'),
      GRACE_MS,
    );
  }

  async #connect(): Promise<Client> {
    const { owner, spec, supervisor } = this.app;
    const { connectLocally } = await loadLocalClient();
    this.#localListener = await supervisor.broker.listenLocally(owner, `app:${spec.name}`);
    if (this.#localListener === undefined)
      throw new AppError('denied', `The user ${owner.name} has been deleted.`);
    return connectLocally(this.#localListener);
  }

  async #answer(port: MessagePort, { name, args }: GuestCall): Promise<void> {
    try {
      if (this.#hasExited) return;
      const result = await Reflect.apply(CALLS[name as keyof typeof CALLS], undefined, [this, ...args]);
      // A view would take all of its buffer along.
      const copy = result instanceof Uint8Array ? new Uint8Array(result) : undefined;
      port.postMessage({ result: copy ?? result ?? 0 }, copy ? [copy.buffer] : []);
    } catch (error) {
      port.postMessage(refusalOf(error));
    }
    this.#control.answered();
  }

  #kill(failure: string): void {
    this.#outcome ??= { failure };
    void this.#worker.terminate();
  }

  async #watch(): Promise<Outcome> {
    const { app } = this;
    this.#worker.on('error', (error) => this.#kill(`Its thread failed: ${error.message}`));
    this.#worker.on('message', (event: GuestEvent) => {
      if (!('slowed' in event)) this.#outcome ??= event;
      else {
        app.slowed = event.slowed;
        app.report('warn', `The application is being slowed, for too many ${event.slowed}.`);
      }
    });
    const spinWatch = this.#watchForSpin();
    await new Promise((resolve) => this.#worker.once('exit', resolve));
    this.#hasExited = true;
    clearInterval(spinWatch);
    clearTimeout(this.#graceTimer);
    app.supervisor.channels.abandon(app.seat);
    app.supervisor.ringEveryBell();
    await this.handles.closeAll();
    await this.#disconnect();
    // A call that was under way may have begun to connect only now.
    void this.#answering?.then(() => this.#disconnect());
    return this.#outcome ?? { failure: 'Its thread ended.' };
  }

  async #disconnect(): Promise<void> {
    await this.#client?.then((client) => client.close()).catch(() => {});
    this.#localListener?.close();
  }

  #watchForSpin(): NodeJS.Timeout {
    const { supervisor } = this.app;
    const { spinTimeoutMs } = supervisor.settings;
    const everyMs = Math.min(1000, spinTimeoutMs / 4);
    let [progress, memoryBytes, busyMs] = [0, 0, 0];
    return setInterval(() => {
      const isBusy = this.#control.get('parked') === 0 && this.#control.get('progress') === progress;
      progress = this.#control.get('progress');
      // Ticks, not the clock, so that a machine which was suspended condemns nobody.
      busyMs = isBusy ? busyMs + everyMs : 0;
      if (busyMs > spinTimeoutMs) {
        this.#kill(`It spun for ${formatDuration(spinTimeoutMs)} without waiting; see apps.spin_timeout.`);
      }
      if (this.memoryBytes !== memoryBytes) supervisor.publish();
      memoryBytes = this.memoryBytes;
    }, everyMs);
  }
}
