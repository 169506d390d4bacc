import { ClientError, invalidArgument } from '../errors.js';
import type { Key } from '../messages/keys.js';

/** Text, unless the key's bytes are no UTF-8. */
export type TableKey = string | Buffer;

/** No UTF-8 decodes to a lone surrogate, so this sets the other keys apart from all text. */
const BINARY_MARK = '\ud800';
/** What a row takes beside its key and payload, roughly. */
const ROW_BYTES = 160;
/** The most that a `Map` holds. */
const MAX_ROWS = 2 ** 24 - 1;

/** The string under which the key in `bytes` from `at` to `end` is filed. No two keys share one. */
export function rowIdAt(bytes: Buffer, at: number, end: number): string {
  const text = bytes.toString('utf8', at, end);
  if (!text.includes('\ufffd') || Buffer.from(text).equals(bytes.subarray(at, end))) return text;
  return BINARY_MARK + bytes.toString('latin1', at, end);
}

export function rowIdOf(key: Key): string {
  if (typeof key === 'string') return key.toWellFormed();
  if (key instanceof Uint8Array) return rowIdAt(Buffer.from(key), 0, key.length);
  throw invalidArgument(`A key must be a string or a Uint8Array, not ${typeof key}.`);
}

export function keyOf(rowId: string): TableKey {
  return rowId.startsWith(BINARY_MARK) ? Buffer.from(rowId.slice(1), 'latin1') : rowId;
}

/** Where and when a message was stored. */
export interface Place {
  readonly partitionId: number;
  readonly offset: number;
  readonly timestamp: number;
}

export interface Row<T> extends Place {
  readonly value: T;
  readonly byteCount: number;
}

/**
 * The latest value of each key. Within a partition the order of reading decides. A key moves to another partition
 * when some are added, and between partitions the broker's clock decides.
 */
export class Rows<T> {
  readonly byId = new Map<string, Row<T>>();
  readonly #maxBytes: number;
  /** Deletions, for as long as an older value may still come from another partition. */
  readonly #deletions = new Map<string, Place>();
  /** For keys that have moved, the partitions that still hold an older value. */
  readonly #leftBehind = new Map<string, Set<number>>();
  #byteCount = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** False if the key has a later value or deletion. `previous` is the key's present row. */
  put(id: string, previous: Row<T> | undefined, row: Row<T>): boolean {
    const deletion = previous === undefined && this.#deletions.size > 0 ? this.#deletions.get(id) : undefined;
    if (isLater(previous ?? deletion, row)) {
      this.#leaveBehind(id, row.partitionId);
      return false;
    }
    if (previous !== undefined && previous.partitionId !== row.partitionId)
      this.#leaveBehind(id, previous.partitionId);
    this.#charge(previous === undefined ? costOf(id) + row.byteCount : row.byteCount - previous.byteCount);
    this.byId.set(id, row);
    return true;
  }

  /** True if that took a row away. */
  delete(id: string, previous: Row<T> | undefined, place: Place, mayBeOvertaken: boolean): boolean {
    this.clearOldCopy(id, place.partitionId);
    if (isLater(previous ?? this.#deletions.get(id), place)) return false;
    if (previous !== undefined) this.#remove(id, previous);
    if (previous !== undefined && previous.partitionId !== place.partitionId)
      this.#leaveBehind(id, previous.partitionId);
    if (mayBeOvertaken) {
      if (!this.#deletions.has(id)) this.#charge(costOf(id));
      this.#deletions.set(id, place);
    }
    return previous !== undefined;
  }

  clearOldCopy(id: string, partitionId: number): void {
    const older = this.#leftBehind.get(id);
    if (!older?.delete(partitionId) || older.size > 0) return;
    this.#leftBehind.delete(id);
    this.#byteCount -= costOf(id);
  }

  /** Every partition has been read up to `timestamp`. */
  forgetDeletionsUpTo(timestamp: number): void {
    for (const [id, deletion] of this.#deletions) {
      if (deletion.timestamp > timestamp) continue;
      this.#deletions.delete(id);
      this.#byteCount -= costOf(id);
    }
  }

  /** Takes away, and yields, the rows whose messages lie before their partitions' first offsets. */
  *expire(firstOffsets: ReadonlyMap<number, number>): Generator<[string, Row<T>]> {
    for (const [id, row] of this.byId) {
      if (row.offset >= (firstOffsets.get(row.partitionId) ?? 0)) continue;
      this.#remove(id, row);
      yield [id, row];
    }
  }

  /** Those that the key has left, and that still hold a value of it. */
  formerPartitionsOf(id: string): number[] {
    const present = this.byId.get(id)?.partitionId;
    return [...(this.#leftBehind.get(id) ?? [])].filter((partitionId) => partitionId !== present);
  }

  #remove(id: string, row: Row<T>): void {
    this.byId.delete(id);
    this.#byteCount -= costOf(id) + row.byteCount;
  }

  #leaveBehind(id: string, partitionId: number): void {
    if (!this.#leftBehind.has(id)) this.#charge(costOf(id));
    this.#leftBehind.set(id, (this.#leftBehind.get(id) ?? new Set<number>()).add(partitionId));
  }

  #charge(byteCount: number): void {
    this.#byteCount += byteCount;
    if (this.#byteCount > this.#maxBytes)
      throw new ClientError('bufferFull', `The table has outgrown its maxBytes (${this.#maxBytes}).`);
    if (this.byId.size + this.#deletions.size >= MAX_ROWS)
      throw new ClientError('bufferFull', `A table holds fewer than ${MAX_ROWS} keys.`);
  }
}

function costOf(id: string): number {
  return ROW_BYTES + id.length;
}

function isLater(known: Place | undefined, arriving: Place): boolean {
  return (
    known !== undefined && known.partitionId !== arriving.partitionId && known.timestamp > arriving.timestamp
  );
}
