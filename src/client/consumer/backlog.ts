import { NO_CONTEXT } from '../../protocol/records.js';
import type { Connection } from '../connection/connection.js';
import type { Polled } from '../messages/polled.js';

/** How far a consumer has come in one partition. An offset of -1 means none. */
export class Progress {
  readonly partitionId: number;
  /** While `draining`, what was fetched is still delivered: the broker moves a partition once that is committed. */
  state: 'idle' | 'reading' | 'draining' = 'idle';
  isReleasing = false;
  isDeleted = false;
  context = NO_CONTEXT;
  /** In a group, the connection whose membership holds the partition. */
  holder: Connection | undefined;
  fetchOffset = 0;
  deliveredOffset = -1;
  handledOffset = -1;
  committedOffset = -1;

  constructor(partitionId: number) {
    this.partitionId = partitionId;
  }
}

export interface Chunk {
  readonly progress: Progress;
  readonly polled: Polled;
  isDropped: boolean;
}

/** Fetched messages that are not yet handled, oldest first. The first chunk is the one being delivered. */
export class Backlog {
  byteCount = 0;
  messageCount = 0;
  #chunks: Chunk[] = [];

  get first(): Chunk | undefined {
    return this.#chunks[0];
  }

  holds(progress: Progress): boolean {
    return this.#chunks.some((chunk) => chunk.progress === progress);
  }

  push(progress: Progress, polled: Polled): void {
    this.#chunks.push({ progress, polled, isDropped: false });
    this.byteCount += polled.bytes.length;
    this.messageCount += polled.count;
  }

  shift(): void {
    const { polled } = this.#chunks.shift() as Chunk;
    this.byteCount -= polled.bytes.length;
    this.messageCount -= polled.count;
  }

  /** The partition is someone else's by now, so no more of it is delivered. */
  drop(progress: Progress): void {
    if (progress.state === 'reading') progress.state = 'draining';
    for (const chunk of this.#chunks) if (chunk.progress === progress) chunk.isDropped = true;
  }
}
