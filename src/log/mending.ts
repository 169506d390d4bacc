import { readU64 } from '../base/integers.js';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import { recordCount, recordSpan } from '../kernel/records.js';
import type { Disk } from './disk.js';
import { diskError } from './errors.js';
import { writeFully } from './files.js';
import { recordBytes } from './record-writer.js';
import type { Segment } from './segment.js';

/** A stretch of a segment that cannot be read. */
export interface Damage {
  readonly file: string;
  readonly position: number;
  readonly offset: number;
  readonly nextGoodOffset: number;
}

/**
 * Overwrites a damaged stretch with another copy's records. It touches no byte outside the stretch, so a crash leaves
 * at worst the damage that there was.
 */
export class Mending {
  /** That of the next record that it needs. */
  offset: number;
  readonly #disk: Disk;
  readonly #segment: Segment;
  readonly #endOffset: number;
  readonly #endPosition: number;
  /** A sealed file that has lost its end does not say how long it was. */
  readonly #mayGrow: boolean;
  #position: number;

  constructor(disk: Disk, segment: Segment, isSealed: boolean, { position, offset, nextGoodOffset }: Damage) {
    this.offset = offset;
    this.#disk = disk;
    this.#segment = segment;
    this.#position = position;
    this.#endOffset = nextGoodOffset;
    this.#endPosition = segment.sizeBytes;
    this.#mayGrow = isSealed && nextGoodOffset === segment.nextOffset;
    if (nextGoodOffset === segment.nextOffset) return;
    for (const step of segment.walk(position, offset, true)) {
      if (step.firstOffset < nextGoodOffset) continue;
      this.#endPosition = step.position;
      break;
    }
  }

  get isDone(): boolean {
    return this.offset === this.#endOffset;
  }

  /**
   * Durably writes those that it needs of verified records, whose headers it changes. False if they do not fill the
   * stretch, as when one of the copies has been compacted further.
   */
  async write(kernel: Kernel, startAt: number, limitAt: number): Promise<boolean> {
    const { view } = kernel;
    const segment = this.#segment;
    let { offset } = this;
    let endAt = startAt;
    for (; endAt < limitAt && offset < this.#endOffset; endAt += recordBytes(kernel, endAt)) {
      if (readU64(view, endAt + RecordHeader.firstOffsetAt) !== offset) return false;
      if (recordCount(view, endAt) < recordSpan(view, endAt) && !segment.mayHaveGaps) return false;
      const position = this.#position + endAt - startAt;
      view.setUint32(endAt + RecordHeader.positionAt, position, true);
      view.setUint32(endAt + RecordHeader.syncedBytesAt, Math.min(position, segment.syncedBytes), true);
      kernel.sealHeader(endAt);
      offset += recordSpan(view, endAt);
    }
    const endPosition = this.#position + endAt - startAt;
    if (offset > this.#endOffset || (endPosition > this.#endPosition && !this.#mayGrow)) return false;
    if (offset === this.#endOffset && endPosition < this.#endPosition) return false;
    await this.#overwrite(kernel.bytes, startAt, endAt - startAt);
    this.#position = endPosition;
    this.offset = offset;
    if (this.isDone && endPosition > this.#endPosition) segment.assumeSealed(segment.nextOffset);
    return true;
  }

  /** A sealed segment's own handle can only read. */
  async #overwrite(source: Uint8Array, at: number, bytes: number): Promise<void> {
    const { path } = this.#segment.file;
    try {
      if (this.#segment.isRemoved) return;
      const file = this.#disk.open(path, 'write');
      try {
        writeFully(file, source, at, bytes, this.#position);
        await file.sync();
      } finally {
        file.close();
      }
    } catch (error) {
      throw diskError(error, 'mend', path);
    }
  }
}
