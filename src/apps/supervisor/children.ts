import { AppError, afterWord } from '../abi.js';
import { covers } from '../capabilities.js';
import { checkSpec, parseSpec } from '../spec.js';
import type { App } from './app.js';
import { Resource } from './handles.js';
import type { Calls } from './run.js';

/** Running at once, at any depth below one application. */
const MAX_DESCENDANTS = 8;
const ENDINGS = ['exited', 'failed', 'stopped'];

/** Closing it stops the child, so none outlives its parent. */
class Child extends Resource {
  static readonly label = 'a child';
  static readonly maxHeld = 32;
  readonly app: App;

  constructor(app: App) {
    super();
    this.app = app;
    void app.ended.then(() => this.onChange());
  }

  override get isReady(): boolean {
    return this.app.hasEnded;
  }

  override close(): Promise<void> {
    return this.app.stop();
  }
}

/** By root. Starts that are still reading their modules count too. */
const startingCounts = new WeakMap<App, number>();

export const childCalls: Calls<'process_start' | 'process_stop' | 'process_result'> = {
  async process_start(run, text) {
    const parent = run.app;
    const { supervisor, root } = parent;
    const written = parseSpec(text);
    if (written.name ?? written.restart ?? written.logUri ?? written.user) {
      throw new AppError('invalid', 'A child has no name, restart, log_uri or user of its own.');
    }
    const spec = checkSpec(written);
    const excess = spec.capabilities.find((capability) => !covers(parent.spec.capabilities, capability));
    if (excess) throw new AppError('denied', `A child cannot have ${excess}, which its parent lacks.`);
    const countStart = (change: number) => startingCounts.set(root, (startingCounts.get(root) ?? 0) + change);
    if (supervisor.descendantCount(root) + (startingCounts.get(root) ?? 0) >= MAX_DESCENDANTS) {
      throw new AppError('limit', `An application may have ${MAX_DESCENDANTS} descendants running.`);
    }
    run.handles.checkRoom(Child);
    const inherited = { name: `${parent.spec.name}/${++parent.childCount}`, logTopic: parent.spec.logTopic };
    countStart(1);
    const child = await supervisor
      .launch({ ...spec, ...inherited }, parent.owner, parent)
      .finally(() => countStart(-1));
    return run.handles.add(new Child(child));
  },
  process_stop: (run, handle) => run.handles.get(handle, Child).app.stop(),
  process_result(run, handle) {
    const { state, exitCode, reason } = run.handles.get(handle, Child).app.status;
    return afterWord(ENDINGS.indexOf(state), afterWord(exitCode ?? -1, Buffer.from(reason ?? '')));
  },
};
