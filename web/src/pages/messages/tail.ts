import { ApiError } from '../../api/http.js';
import { Store } from '../../lib/store.js';
import { follow, type Message } from './reading.js';

export const KEPT_MESSAGES = 200;
const KEPT_BYTES = 16 * 1024 * 1024;
/** Past either in one second, the tail skips ahead, so that a busy topic swamps neither tab nor broker. */
const PER_SECOND = { messages: 1000, bytes: 4 * 1024 * 1024 };
const PAUSE_MS = 1000;
const SHOW_MS = 150;

interface TailState {
  /** Newest first. */
  readonly messages: readonly Message[];
  readonly phase: 'connecting' | 'live' | 'ended';
  readonly hasSkipped?: boolean;
  readonly error?: Error;
}

/** Follows a topic from its end. */
export class Tail {
  readonly state = new Store<TailState>({ messages: [], phase: 'connecting' });
  readonly #stopped = new AbortController();
  #kept: { message: Message; wireBytes: number }[] = [];
  #keptBytes = 0;
  #position: string | undefined;
  #showTimer: ReturnType<typeof setTimeout> | undefined;

  async run(path: string, partitionId: number | undefined): Promise<void> {
    while (!this.#stopped.signal.aborted) {
      const connection = new AbortController();
      try {
        await this.#read(path, partitionId, AbortSignal.any([connection.signal, this.#stopped.signal]));
      } catch (error) {
        if (!(error instanceof ApiError && error.mayPass))
          return this.#update({ phase: 'ended', error: error as Error });
        this.#update({ phase: 'connecting' });
      } finally {
        connection.abort();
      }
      await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    }
  }

  stop(): void {
    this.#stopped.abort();
  }

  async #read(path: string, partitionId: number | undefined, signal: AbortSignal): Promise<void> {
    let second = { endsAtMs: 0, messages: 0, bytes: 0 };
    for await (const { position, message, wireBytes } of follow(path, partitionId, this.#position, signal)) {
      this.#position = position;
      if (!message) {
        this.#update({ phase: 'live' });
        continue;
      }
      const nowMs = performance.now();
      if (nowMs > second.endsAtMs) second = { endsAtMs: nowMs + 1000, messages: 0, bytes: 0 };
      if (second.messages >= PER_SECOND.messages || second.bytes >= PER_SECOND.bytes) {
        this.#position = undefined;
        return this.#update({ hasSkipped: true });
      }
      second.messages += 1;
      second.bytes += wireBytes;
      this.#keep(message, wireBytes);
    }
  }

  #keep(message: Message, wireBytes: number): void {
    this.#kept.unshift({ message, wireBytes });
    this.#keptBytes += wireBytes;
    while (this.#kept.length > KEPT_MESSAGES || (this.#keptBytes > KEPT_BYTES && this.#kept.length > 1)) {
      this.#keptBytes -= this.#kept.pop()?.wireBytes ?? 0;
    }
    this.#showTimer ??= setTimeout(() => {
      this.#showTimer = undefined;
      this.#update({ messages: this.#kept.map((each) => each.message) });
    }, SHOW_MS);
  }

  #update(change: Partial<TailState>): void {
    if (!this.#stopped.signal.aborted) this.state.set({ ...this.state.value, ...change });
  }
}
