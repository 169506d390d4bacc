import type { Polled } from '../messages/polled.js';
import type { Progress } from './progress.js';

export interface Chunk {
  readonly progress: Progress;
  readonly polled: Polled;
  /** Its messages from here on are not delivered. Zero once its partition is lost. */
  endOffset: number;
  isWithheld: boolean;
}

/** Fetched messages that are not yet handled, oldest first. The first chunk is the one being delivered. */
export class Backlog {
  byteCount = 0;
  messageCount = 0;
  /** Of chunks, ever. */
  pushedCount = 0;
  shiftedCount = 0;
  #chunks: Chunk[] = [];
  #isWithholding = false;

  get first(): Chunk | undefined {
    const chunk = this.#chunks[0];
    return chunk?.isWithheld ? undefined : chunk;
  }

  holds(progress: Progress): boolean {
    return this.#chunks.some((chunk) => chunk.progress === progress);
  }

  push(progress: Progress, polled: Polled): void {
    this.#chunks.push({
      progress,
      polled,
      endOffset: polled.resumeOffset ?? 0,
      isWithheld: this.#isWithholding,
    });
    this.pushedCount += 1;
    this.byteCount += polled.bytes.length;
    this.messageCount += polled.count;
  }

  shift(): void {
    const { polled } = this.#chunks.shift() as Chunk;
    this.shiftedCount += 1;
    this.byteCount -= polled.bytes.length;
    this.messageCount -= polled.count;
  }

  /** What is pushed from now on is not delivered until `resume`. */
  withhold(): void {
    this.#isWithholding = true;
  }

  resume(): void {
    this.#isWithholding = false;
    for (const chunk of this.#chunks) chunk.isWithheld = false;
  }

  cutAt(progress: Progress, offset: number): void {
    for (const chunk of this.#chunks) {
      if (chunk.progress === progress) chunk.endOffset = Math.min(chunk.endOffset, offset);
    }
  }

  /** The partition is someone else's by now, so no more of it is delivered. */
  drop(progress: Progress): void {
    if (progress.state === 'reading') progress.state = 'draining';
    this.cutAt(progress, 0);
  }
}
