import type { Kernel } from '../../../kernel/kernel.js';
import type { StoredPartition } from '../../../log/stored-partition.js';

const OFFSET_BYTES = 8;
/** These bound what a start after a kill reads again. */
const MAX_UNSAVED_RECORDS = 16_384;
const MAX_UNSAVED_BYTES = 64 << 20;

/** State that follows from a partition's records. */
export interface Derived {
  readonly name: string;
  /** Whether record headers are enough to derive it. */
  readonly headersOnly: boolean;
  /** If it has been evicted, this reads it back. It may be evicted again by the time the promise resolves. */
  reload?(): Promise<void> | undefined;
  encode(): Uint8Array;
  decode(bytes: Buffer): void;
  note(kernel: Kernel, recordAt: number): void;
  /** Forgets what it learnt from the records at `offset` and later. */
  forgetFrom(offset: number): void;
}

/** Keeps derived state across restarts: a side file holds it as of some offset, and the log has the rest. */
export class Checkpoint {
  /** False until the file exists. Without one nothing is replayed, so it must come before the first record. */
  isKept = false;
  /** The file knows of records that are gone, and must be saved before their offsets are given to others. */
  isAhead = false;
  /** The state may know of records that are still to be written. This calls `use` at a moment when there are none. */
  whenWritten = (use: () => Promise<void>): Promise<void> => use();
  readonly #stored: StoredPartition;
  readonly #state: Derived;
  #savedOffset = 0;
  #unsavedRecords = 0;
  #unsavedBytes = 0;

  constructor(stored: StoredPartition, state: Derived) {
    this.#stored = stored;
    this.#state = state;
  }

  /** That of its side file. */
  get name(): string {
    return this.#state.name;
  }

  get isBehind(): boolean {
    return this.lacksBelow(this.#stored.log.nextOffset);
  }

  /** Whether a start would need some record below `offset`. */
  lacksBelow(offset: number): boolean {
    return this.isKept && this.#savedOffset < offset;
  }

  get isDue(): boolean {
    const isLong = !this.#state.headersOnly && this.#unsavedBytes >= MAX_UNSAVED_BYTES;
    const hasLostRecords = this.#savedOffset < this.#stored.log.firstOffset;
    return this.isBehind && (isLong || hasLostRecords || this.#unsavedRecords >= MAX_UNSAVED_RECORDS);
  }

  noteWritten(recordCount: number, bytes: number): void {
    this.#unsavedRecords += recordCount;
    this.#unsavedBytes += bytes;
  }

  /** Nothing may be appended meanwhile. */
  restore(): Promise<void> {
    return this.whenWritten(() => this.#restore());
  }

  async #restore(): Promise<void> {
    const state = this.#state;
    const { log } = this.#stored;
    const bytes = this.#stored.readSideFile(state.name);
    this.isKept = bytes !== undefined;
    if (bytes === undefined) return;
    this.#savedOffset = bytes.readDoubleLE(0);
    state.decode(bytes.subarray(OFFSET_BYTES));
    // State from beyond the log's end, as after restoring an older log, would drop messages that are not there.
    this.isAhead = this.#savedOffset > log.nextOffset;
    if (this.isAhead) state.forgetFrom(log.nextOffset);
    const visit = (kernel: Kernel, recordAt: number) => {
      this.#unsavedRecords += 1;
      state.note(kernel, recordAt);
    };
    await log.scan(this.#savedOffset, visit, { headersOnly: state.headersOnly });
    // A kill may have come before the first file's name was synced. Until a record depends on it, it is saved again.
    if (bytes.length === OFFSET_BYTES)
      this.isKept = state.headersOnly ? state.encode().length > 0 : this.#unsavedRecords > 0;
  }

  /** Before the log is cut at `offset`. If the cut never comes, the next start reads the rest again. */
  async rewind(offset: number): Promise<void> {
    if (!this.isKept) return;
    await this.#whenLoaded(() => {
      this.#state.forgetFrom(offset);
      return this.#saveAt(offset);
    });
  }

  save(): Promise<void> {
    return this.#whenLoaded(() => this.#saveAt(this.#stored.log.nextOffset));
  }

  /** What its file would hold if it were saved now. */
  encode(offset = this.#stored.log.nextOffset): Buffer {
    const bytes = Buffer.concat([Buffer.alloc(OFFSET_BYTES), this.#state.encode()]);
    bytes.writeDoubleLE(offset, 0);
    return bytes;
  }

  #whenLoaded(use: () => Promise<void>): Promise<void> {
    return this.whenWritten(() => this.#state.reload?.()?.then(() => this.#whenLoaded(use)) ?? use());
  }

  /** The log is synced first, or a power cut could leave a file that knows of records which are gone. */
  async #saveAt(offset: number): Promise<void> {
    const bytes = this.encode(offset);
    const { log } = this.#stored;
    await log.sync();
    // State that was read back past removed records lacks them, so no power cut may bring them back.
    if (this.#savedOffset < log.firstOffset) await log.deleteSegments(0);
    await this.#stored.writeSideFile(this.#state.name, bytes);
    this.isKept = true;
    this.isAhead = false;
    this.#savedOffset = offset;
    this.#unsavedRecords = 0;
    this.#unsavedBytes = 0;
  }
}
