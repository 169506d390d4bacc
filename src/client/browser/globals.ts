/** What the client uses of Node's globals. The bundler binds these names; the page's own stay as they are. */
export { Buffer } from 'buffer/index.js';

export const process = {
  nextTick: (run: () => void) => queueMicrotask(run),
  emitWarning: (message: string) => console.warn(`Galgo: ${message}`),
};

class Timeout {
  readonly #run: () => void;
  readonly #delayMs: number;
  #id: number | undefined;

  constructor(run: () => void, delayMs: number) {
    this.#run = run;
    this.#delayMs = delayMs;
  }

  refresh(): this {
    this.clear();
    this.#id = self.setTimeout(this.#run, this.#delayMs);
    return this;
  }

  clear(): void {
    self.clearTimeout(this.#id);
  }

  /** Nothing keeps a page alive. */
  unref(): this {
    return this;
  }
}

export const setTimeout = (run: () => void, delayMs: number) => new Timeout(run, delayMs).refresh();
export const clearTimeout = (timeout: Timeout | undefined) => timeout?.clear();

const immediates = new Set<() => void>();
let channel: MessageChannel | undefined;

/** By a message, since a browser slows timers down. */
export function setImmediate(run: () => void): () => void {
  const immediate = () => run();
  if (channel === undefined) {
    channel = new MessageChannel();
    channel.port1.onmessage = () => {
      const [oldest] = immediates;
      if (oldest && immediates.delete(oldest)) oldest();
    };
  }
  immediates.add(immediate);
  channel.port2.postMessage(null);
  return immediate;
}

export const clearImmediate = (immediate: () => void) => void immediates.delete(immediate);
