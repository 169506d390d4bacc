import { setTimeout as sleep } from 'node:timers/promises';

const MAX_QUEUED_BYTES = 2 * 1024 * 1024;
const MAX_BATCH_BYTES = 256 * 1024;
/** How long items gather before they are sent, and the pause after a failure. */
const DELAY_MS = 1000;
const MAX_ASKED_PAUSE_MS = 3_600_000;

export interface ExportFailure {
  readonly reason: string;
  /** The collector would refuse the same batch again. */
  readonly isFinal: boolean;
  /** It took the batch but for this many, which may be none if it only warns. */
  readonly rejectedCount?: number;
  readonly retryAfterMs?: number | undefined;
}

export type SendBatch = (batch: string[]) => Promise<ExportFailure | undefined>;

/** Holds items until a collector has taken them, one batch at a time. When it is full, new ones are dropped. */
export class ExportQueue {
  exportedCount = 0;
  droppedCount = 0;
  queuedBytes = 0;
  readonly #send: SendBatch;
  readonly #items: string[] = [];
  readonly #closing = new AbortController();
  #sending: Promise<void> | undefined;

  constructor(send: SendBatch) {
    this.#send = send;
  }

  add(item: string): void {
    if (this.#closing.signal.aborted) return;
    const bytes = Buffer.byteLength(item);
    if (this.queuedBytes + bytes > MAX_QUEUED_BYTES || bytes > MAX_BATCH_BYTES) {
      this.droppedCount += 1;
      return;
    }
    this.queuedBytes += bytes;
    this.#items.push(item);
    this.#sending ??= this.#sendAll();
  }

  /** Sends what is left without a pause, and gives up at the first failure. */
  async close(): Promise<void> {
    this.#closing.abort();
    await this.#sending;
  }

  async #sendAll(): Promise<void> {
    const { signal } = this.#closing;
    for (let pauseMs = DELAY_MS; this.#items.length > 0; ) {
      if (pauseMs > 0) await sleep(pauseMs, undefined, { signal }).catch(() => {});
      const { batch, bytes } = this.#oldestBatch();
      const failure = await this.#send(batch);
      if (failure === undefined || failure.isFinal) {
        this.#items.splice(0, batch.length);
        this.queuedBytes -= bytes;
        const droppedCount = failure ? Math.min(failure.rejectedCount ?? Infinity, batch.length) : 0;
        this.droppedCount += droppedCount;
        this.exportedCount += batch.length - droppedCount;
      }
      const wasTaken = failure === undefined || failure.rejectedCount !== undefined;
      if (!wasTaken && signal.aborted) return;
      const askedMs = Math.min(failure?.retryAfterMs ?? 0, MAX_ASKED_PAUSE_MS);
      pauseMs = wasTaken && this.queuedBytes >= MAX_BATCH_BYTES ? 0 : Math.max(DELAY_MS, askedMs);
    }
    this.#sending = undefined;
  }

  #oldestBatch(): { batch: string[]; bytes: number } {
    const batch: string[] = [];
    let bytes = 0;
    for (const item of this.#items) {
      const itemBytes = Buffer.byteLength(item);
      if (bytes + itemBytes > MAX_BATCH_BYTES) break;
      bytes += itemBytes;
      batch.push(item);
    }
    return { batch, bytes };
  }
}
