import type { MessagePort } from 'node:worker_threads';
import { AppError } from '../abi.js';
import { ringBell, sharedWords } from '../control.js';
import { Modules } from '../modules.js';
import type { Spec } from '../spec.js';
import { App } from './app.js';
import { Channels } from './channels.js';
import { Directory, userKey } from './directory.js';
import type { AppStatus, FromSupervisor, LogPage, Owner, SupervisorSettings } from './messages.js';

/** Applications that have ended stay listed, with their logs, up to this many. */
const MAX_ENDED = 64;

interface BrokerSide {
  tell(message: FromSupervisor): void;
  /** Undefined if the user is gone. */
  listenLocally(owner: Owner, label: string): Promise<MessagePort | undefined>;
}

export class Supervisor {
  readonly settings: SupervisorSettings;
  readonly broker: BrokerSide;
  readonly modules: Modules;
  readonly bells: Int32Array;
  readonly channels: Channels;
  readonly directory = new Directory();
  readonly #apps = new Map<string, App>();
  /** An application keeps its seat between restarts. */
  readonly #seats = new Set<number>();
  #isClosed = false;

  constructor(settings: SupervisorSettings, broker: BrokerSide) {
    this.settings = settings;
    this.broker = broker;
    this.modules = new Modules(settings.workDirectory, settings.maxMemoryBytes);
    this.bells = sharedWords(settings.maxRunning);
    this.channels = new Channels(this.bells);
  }

  async install(path: string, base64: string) {
    const bytes = Buffer.from(base64, 'base64');
    const { entrypoints } = await this.modules.install(path, bytes);
    return { path, sizeBytes: bytes.length, entrypoints };
  }

  async start(spec: Spec, owner: Owner): Promise<AppStatus> {
    return (await this.launch(spec, owner, undefined)).status;
  }

  async launch(spec: Spec, owner: Owner, parent: App | undefined): Promise<App> {
    const module = await this.modules.load(spec.path);
    if (this.#isClosed) throw new AppError('stopping', 'The broker is stopping.');
    if (this.#apps.get(spec.name)?.hasEnded === false) {
      throw new AppError(
        'exists',
        `An application named ${spec.name} is running. Stop it, or give this one another name.`,
      );
    }
    const { maxRunning } = this.settings;
    if (this.#seats.size >= maxRunning) {
      throw new AppError('limit', `The limit on running applications, apps.max_running, is ${maxRunning}.`);
    }
    let seat = 0;
    while (this.#seats.has(seat)) seat++;
    const app = new App(this, { spec, owner, parent, seat }, module);
    this.#seats.add(seat);
    this.#apps.delete(spec.name);
    this.#apps.set(spec.name, app);
    void app.ended.then(() => {
      this.#seats.delete(seat);
      const ended = [...this.#apps.values()].filter((each) => each.hasEnded);
      // Children go first, so that a parent of many cannot push others off the list.
      const oldest = ended.find((each) => each.parent) ?? ended[0];
      if (oldest && ended.length > MAX_ENDED) this.#apps.delete(oldest.spec.name);
      this.publish();
    });
    this.publish();
    return app;
  }

  async stop(name: string): Promise<AppStatus> {
    const app = this.#named(name);
    await app.stop();
    return app.status;
  }

  list(): AppStatus[] {
    return [...this.#apps.values()].map((app) => app.status);
  }

  /** With `onlyOf`, another user's application is refused. */
  async logs(name: string, from: number, waitMs: number, onlyOf: Owner | undefined): Promise<LogPage> {
    const app = this.#named(name);
    if (onlyOf && userKey(app.owner) !== userKey(onlyOf)) {
      throw new AppError(
        'denied',
        `The application ${name} runs as another user, so its log is not yours to read.`,
      );
    }
    if (!app.hasEnded) await app.log.waitFor(from, waitMs);
    return { ...app.log.page(from), ended: app.hasEnded ? app.status : null };
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#apps.values()].map((app) => app.stop()));
  }

  descendantCount(root: App): number {
    return [...this.#apps.values()].filter((app) => app !== root && app.root === root && !app.hasEnded)
      .length;
  }

  /** For the metrics, which are read on the broker's thread. */
  publish(): void {
    this.broker.tell({ statuses: this.list() });
  }

  ringEveryBell(): void {
    for (const seat of this.#seats) ringBell(this.bells, seat);
  }

  #named(name: string): App {
    const app = this.#apps.get(name);
    if (app) return app;
    throw new AppError('notFound', `There is no application named ${JSON.stringify(name)}.`);
  }
}
