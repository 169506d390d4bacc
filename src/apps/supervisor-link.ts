import { Worker } from 'node:worker_threads';
import type { ClientHost } from '../core/feature.js';
import { AppError } from './abi.js';
import type {
  AppStatus,
  FromSupervisor,
  Orders,
  SupervisorSettings,
  ToSupervisor,
} from './supervisor/messages.js';

/** The broker's end of the supervisor's thread. If that dies, its guests go with it and the broker goes on. */
export class SupervisorLink {
  /** As last heard. */
  statuses: readonly AppStatus[] = [];
  onStatuses: ((statuses: readonly AppStatus[]) => void) | undefined;
  readonly #host: ClientHost;
  readonly #settings: SupervisorSettings;
  readonly #awaited = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  #worker: Worker | undefined;
  #lastId = 0;
  #isClosed = false;

  constructor(host: ClientHost, settings: SupervisorSettings) {
    this.#host = host;
    this.#settings = settings;
  }

  get isStarted(): boolean {
    return this.#worker !== undefined;
  }

  order<Order extends keyof Orders>(order: Order, ...args: Parameters<Orders[Order]>) {
    return new Promise<Awaited<ReturnType<Orders[Order]>>>((resolve, reject) => {
      if (this.#isClosed) throw new AppError('stopping', 'The broker is stopping.');
      this.#worker ??= this.#start();
      this.#awaited.set(++this.#lastId, { resolve, reject });
      this.#worker.postMessage({ id: this.#lastId, order, args } satisfies ToSupervisor);
    });
  }

  async close(): Promise<void> {
    const closing = this.#worker && this.order('close');
    this.#isClosed = true;
    await closing?.catch(() => {});
    await this.#worker?.terminate();
  }

  #start(): Worker {
    const worker = new Worker(new URL('./supervisor/thread.js', import.meta.url), {
      name: 'apps',
      workerData: this.#settings,
      // Flags meant for the program that embeds the broker would stop a worker.
      execArgv: [],
    });
    worker.on('message', (message) => this.#hear(worker, message));
    worker.on('error', (err) =>
      this.#host.logger.error({ err }, 'Every application has ended, after a fault of their supervisor.'),
    );
    worker.on('exit', () => {
      this.#worker = undefined;
      this.statuses = [];
      for (const { reject } of this.#awaited.values())
        reject(new AppError('failed', 'The supervisor of applications has ended.'));
      this.#awaited.clear();
    });
    return worker;
  }

  #hear(worker: Worker, message: FromSupervisor): void {
    const { logger, state, listenLocally } = this.#host;
    if ('statuses' in message) {
      this.statuses = message.statuses;
      this.onStatuses?.(message.statuses);
    } else if ('record' in message) {
      const { level, app, source, fields, message: text } = message.record;
      logger[level]({ app, source, ...(Object.keys(fields).length > 0 && { fields }) }, '%s', text);
    } else if ('listenFor' in message) {
      const user = state.users.get(message.listenFor.id);
      const isSameUser = user?.createdAt === message.listenFor.createdAt;
      const localListener = user && isSameUser ? listenLocally(user.name, message.label) : undefined;
      worker.postMessage(
        { id: message.id, localListener } satisfies ToSupervisor,
        localListener ? [localListener] : [],
      );
    } else {
      const awaited = this.#awaited.get(message.id);
      this.#awaited.delete(message.id);
      if ('status' in message) awaited?.reject(new AppError(message.status, message.message));
      else awaited?.resolve(message.result as never);
    }
  }
}
