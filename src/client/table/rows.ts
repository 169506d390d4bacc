import { ClientError } from '../errors.js';
import { SlotIndex } from './slot-index.js';

/** What a row takes beside its key and payload, roughly. */
const ROW_BYTES = 128;
/** The runtime's arrays and maps end not far above it. */
const MAX_ROWS = 16_000_000;

/** A row's numbers. They lie in one array, as an object for each row would double the garbage collector's work. */
const Field = { partitionId: 0, offset: 1, timestamp: 2, byteCount: 3, count: 4 } as const;

/** Where and when a message was stored. */
export interface Place {
  readonly partitionId: number;
  readonly offset: number;
  readonly timestamp: number;
}

export type RowListener<T> = (id: string, value: T | undefined, previous: T | undefined) => void;

/**
 * The latest value of each key. Within a partition the order of reading decides. A key moves to another partition
 * when some are added, and between partitions the broker's clock decides.
 */
export class Rows<T> {
  readonly #maxBytes: number;
  readonly #changed: RowListener<T>;
  readonly #slots = new SlotIndex();
  readonly #values: (T | undefined)[] = [];
  #fields = new Float64Array(256 * Field.count);
  /** Deletions, for as long as an older value may still come from another partition. */
  readonly #deletions = new Map<string, Omit<Place, 'offset'>>();
  /** For keys that have moved, the partitions that still hold an older value. */
  readonly #leftBehind = new Map<string, Set<number>>();
  #byteCount = 0;

  constructor(maxBytes: number, changed: RowListener<T>) {
    this.#maxBytes = maxBytes;
    this.#changed = changed;
  }

  get size(): number {
    return this.#slots.size;
  }

  get(id: string): T | undefined {
    const slot = this.#slots.get(id);
    return slot === undefined ? undefined : this.#values[slot];
  }

  *[Symbol.iterator](): IterableIterator<[string, T]> {
    for (const [id, slot] of this.#occupied()) yield [id, this.#values[slot] as T];
  }

  put(id: string, place: Place, value: T, byteCount: number): void {
    let slot = this.#slots.get(id);
    if (this.#knowsLater(id, slot, place)) {
      this.#leaveBehind(id, place.partitionId);
      return;
    }
    if (slot === undefined) {
      this.#charge(costOf(id) + byteCount);
      slot = this.#slots.add(id);
      if (slot === this.#values.length) this.#addRoom();
    } else {
      this.#charge(byteCount - this.#field(slot, Field.byteCount));
      this.#noteMove(id, slot, place);
    }
    const previous = this.#values[slot];
    const at = slot * Field.count;
    this.#values[slot] = value;
    this.#fields[at + Field.partitionId] = place.partitionId;
    this.#fields[at + Field.offset] = place.offset;
    this.#fields[at + Field.timestamp] = place.timestamp;
    this.#fields[at + Field.byteCount] = byteCount;
    this.#changed(id, value, previous);
  }

  /** `mayBeOvertaken` if there are other partitions, from which an older value may yet be read. */
  delete(id: string, place: Place, mayBeOvertaken: boolean): void {
    const { partitionId, timestamp } = place;
    const slot = this.#slots.get(id);
    this.#forgetCopy(id, partitionId);
    if (this.#knowsLater(id, slot, place)) return;
    if (slot !== undefined) {
      this.#noteMove(id, slot, place);
      this.#remove(id, slot);
    }
    if (!mayBeOvertaken) return;
    if (!this.#deletions.has(id)) this.#charge(costOf(id));
    this.#deletions.set(id, { partitionId, timestamp });
  }

  /** Only the value that one partition holds. */
  deleteIn(id: string, partitionId: number): void {
    const slot = this.#slots.get(id);
    this.#forgetCopy(id, partitionId);
    if (slot !== undefined && this.#field(slot, Field.partitionId) === partitionId) this.#remove(id, slot);
  }

  /** Every partition has been read up to `timestamp`. */
  forgetDeletionsUpTo(timestamp: number): void {
    for (const [id, deletion] of this.#deletions) {
      if (deletion.timestamp > timestamp) continue;
      this.#deletions.delete(id);
      this.#byteCount -= costOf(id);
    }
  }

  /** Takes away the rows whose messages lie before their partitions' first offsets. */
  expire(firstOffsets: ReadonlyMap<number, number>): void {
    for (const [id, slot] of this.#occupied()) {
      const firstOffset = firstOffsets.get(this.#field(slot, Field.partitionId)) ?? 0;
      if (this.#field(slot, Field.offset) < firstOffset) this.#remove(id, slot);
    }
  }

  /** Those that the key has left, and that still hold a value of it. */
  formerPartitionsOf(id: string): number[] {
    const slot = this.#slots.get(id);
    const present = slot === undefined ? undefined : this.#field(slot, Field.partitionId);
    return [...(this.#leftBehind.get(id) ?? [])].filter((partitionId) => partitionId !== present);
  }

  /** Tells the listener of each key whose row is not from the message that it was in `before`. */
  announceChangesSince(before: Rows<T>): void {
    for (const [id, value] of before)
      if (this.#slots.get(id) === undefined) this.#changed(id, undefined, value);
    const naming = [Field.partitionId, Field.offset, Field.timestamp];
    for (const [id, slot] of this.#occupied()) {
      const old = before.#slots.get(id);
      if (
        old !== undefined &&
        naming.every((field) => before.#field(old, field) === this.#field(slot, field))
      )
        continue;
      this.#changed(id, this.#values[slot], before.get(id));
    }
  }

  *#occupied(): Generator<[string, number]> {
    const { ids } = this.#slots;
    for (let slot = 0; slot < ids.length; slot++) {
      const id = ids[slot];
      if (id !== undefined) yield [id, slot];
    }
  }

  #field(slot: number, field: number): number {
    return this.#fields[slot * Field.count + field] as number;
  }

  #addRoom(): void {
    if (this.#values.length * Field.count === this.#fields.length) {
      const larger = new Float64Array(this.#fields.length * 2);
      larger.set(this.#fields);
      this.#fields = larger;
    }
    this.#values.push(undefined);
  }

  #knowsLater(id: string, slot: number | undefined, { partitionId, timestamp }: Place): boolean {
    if (slot !== undefined)
      return (
        this.#field(slot, Field.partitionId) !== partitionId && this.#field(slot, Field.timestamp) > timestamp
      );
    const deletion = this.#deletions.size === 0 ? undefined : this.#deletions.get(id);
    return deletion !== undefined && deletion.partitionId !== partitionId && deletion.timestamp > timestamp;
  }

  #remove(id: string, slot: number): void {
    const previous = this.#values[slot];
    this.#slots.delete(id);
    this.#values[slot] = undefined;
    this.#byteCount -= costOf(id) + this.#field(slot, Field.byteCount);
    this.#changed(id, undefined, previous);
  }

  #noteMove(id: string, slot: number, to: Place): void {
    const from = this.#field(slot, Field.partitionId);
    if (from !== to.partitionId) this.#leaveBehind(id, from);
  }

  #leaveBehind(id: string, partitionId: number): void {
    if (!this.#leftBehind.has(id)) this.#charge(costOf(id));
    this.#leftBehind.set(id, (this.#leftBehind.get(id) ?? new Set<number>()).add(partitionId));
  }

  #forgetCopy(id: string, partitionId: number): void {
    const older = this.#leftBehind.get(id);
    if (!older?.delete(partitionId) || older.size > 0) return;
    this.#leftBehind.delete(id);
    this.#byteCount -= costOf(id);
  }

  #charge(byteCount: number): void {
    this.#byteCount += byteCount;
    if (this.#byteCount > this.#maxBytes)
      throw new ClientError('bufferFull', `The table has outgrown its maxBytes (${this.#maxBytes}).`);
    if (this.#slots.size + this.#deletions.size >= MAX_ROWS)
      throw new ClientError('bufferFull', `A table holds at most ${MAX_ROWS} keys.`);
  }
}

function costOf(id: string): number {
  return ROW_BYTES + id.length;
}
