import { topic_commit, topic_keyed_reader, topic_read, topic_write_keyed, topic_writer } from './galgo_v1';
import { arrived, encode, FOREVER, must, Resource, result, withText } from './runtime';

const BATCH_HEADER_BYTES = 8;
const READ_HEADER_BYTES = 28;
const WRITTEN_HEADER_BYTES = 12;
/** The length of a tombstone's payload, or of a key that is not there. */
const ABSENT = -1;

export enum From {
  /** After the stored offset, or at the first message if there is none. */
  next = 0,
  first = 1,
  now = 2,
}

/** Tries sixteen places at once, and compares in full only where the first and last bytes fit. */
function contains(wholeAt: usize, wholeBytes: i32, partAt: usize, partBytes: i32): bool {
  const first = i8x16.splat(load<i8>(partAt));
  const last = i8x16.splat(load<i8>(partAt + partBytes - 1));
  const placeCount = wholeBytes - partBytes + 1;
  let place = 0;
  for (; place + 16 <= placeCount; place += 16) {
    const at = wholeAt + place;
    const fits = v128.and(i8x16.eq(v128.load(at), first), i8x16.eq(v128.load(at + partBytes - 1), last));
    for (let bits = i8x16.bitmask(fits); bits !== 0; bits &= bits - 1) {
      if (memory.compare(at + ctz(bits), partAt, partBytes) === 0) return true;
    }
  }
  for (; place < placeCount; place++) {
    if (load<u8>(wholeAt + place) !== load<u8>(partAt)) continue;
    if (memory.compare(wholeAt + place, partAt, partBytes) === 0) return true;
  }
  return false;
}

/** Messages of one partition. Call `next` to reach each; the other members describe the one reached. */
export class Batch {
  payloadAt: usize = 0;
  payloadBytes: i32 = 0;
  headersBytes: i32 = 0;
  /** Zero if it has no key. */
  keyBytes: i32 = 0;
  /** A tombstone, which deletes its key. Its payload is empty. */
  deleted: bool = false;
  private nextAt: usize = 0;

  constructor(private readonly bytes: Uint8Array) {
    this.nextAt = bytes.dataStart + BATCH_HEADER_BYTES;
  }

  get partition(): u32 {
    return load<u32>(this.bytes.dataStart);
  }

  get count(): u32 {
    return load<u32>(this.bytes.dataStart, 4);
  }

  next(): bool {
    const at = this.nextAt;
    if (at === this.bytes.dataStart + this.bytes.length) return false;
    this.deleted = load<i32>(at) === ABSENT;
    this.payloadBytes = max(0, load<i32>(at));
    this.keyBytes = max(0, load<i32>(at, 24));
    this.headersBytes = load<i32>(at, 4);
    this.payloadAt = at + READ_HEADER_BYTES;
    this.nextAt = this.payloadAt + this.payloadBytes + this.headersBytes + this.keyBytes;
    return true;
  }

  get offset(): u64 {
    return load<u64>(this.payloadAt - READ_HEADER_BYTES, 8);
  }

  /** Microseconds since the Unix epoch. */
  get timestamp(): u64 {
    return load<u64>(this.payloadAt - READ_HEADER_BYTES, 16);
  }

  get payload(): Uint8Array {
    const at = i32(this.payloadAt - this.bytes.dataStart);
    return this.bytes.subarray(at, at + this.payloadBytes);
  }

  /** In their wire form, which `TopicWriter.add` takes. */
  get headers(): Uint8Array {
    const at = i32(this.payloadAt - this.bytes.dataStart) + this.payloadBytes;
    return this.bytes.subarray(at, at + this.headersBytes);
  }

  get key(): Uint8Array | null {
    if (this.keyBytes === 0) return null;
    const endAt = i32(this.nextAt - this.bytes.dataStart);
    return this.bytes.subarray(endAt - this.keyBytes, endAt);
  }

  /** Searches the payload, and allocates nothing. */
  includes(part: Uint8Array): bool {
    return part.length === 0 || contains(this.payloadAt, this.payloadBytes, part.dataStart, part.length);
  }
}

export class TopicReader extends Resource {
  /** Reads every partition of `stream/topic`. Offsets are stored under `name`; without one, none are. */
  static open(path: string, name: string = '', from: From = From.next): TopicReader {
    const pathBytes = encode(path);
    const nameBytes = encode(name);
    return new TopicReader(
      must(
        topic_keyed_reader(
          pathBytes.dataStart,
          pathBytes.length,
          nameBytes.dataStart,
          nameBytes.length,
          from,
        ),
      ),
    );
  }

  read(timeoutMs: i32 = FOREVER): Batch | null {
    return arrived(topic_read(this.handle, timeoutMs)) ? new Batch(result()) : null;
  }

  /** Stores the offsets of all that has been read. */
  commit(): void {
    must(topic_commit(this.handle));
  }
}

/** Gathers messages until `flush`. */
export class TopicWriter extends Resource {
  private records: Uint8Array = new Uint8Array(1024);
  private usedBytes: i32 = 0;

  static open(path: string): TopicWriter {
    return new TopicWriter(must(withText(topic_writer, path)));
  }

  add(payload: Uint8Array, headers: Uint8Array | null = null, key: Uint8Array | null = null): void {
    const headersBytes = headers ? headers.length : 0;
    const at = this.reserve(payload.length, headersBytes, key ? key.length : ABSENT);
    memory.copy(at, payload.dataStart, payload.length);
    if (headers) memory.copy(at + payload.length, headers.dataStart, headersBytes);
    if (key) memory.copy(at + payload.length + headersBytes, key.dataStart, key.length);
  }

  /** Adds a tombstone. */
  delete(key: Uint8Array): void {
    memory.copy(this.reserve(ABSENT, 0, key.length), key.dataStart, key.length);
  }

  /** Adds the message that `batch` has reached, with its headers and key. A tombstone stays one. */
  forward(batch: Batch): void {
    const payloadBytes = batch.deleted ? ABSENT : batch.payloadBytes;
    const at = this.reserve(payloadBytes, batch.headersBytes, batch.keyBytes > 0 ? batch.keyBytes : ABSENT);
    memory.copy(at, batch.payloadAt, batch.payloadBytes + batch.headersBytes + batch.keyBytes);
  }

  /**
   * Returns once the broker has acknowledged them. Given a key or a partition, all go there. Otherwise each goes
   * by its own key, and for those with none, partitions take turns.
   */
  flush(key: string = '', partition: i32 = -1): void {
    if (this.usedBytes === 0) return;
    const keyBytes = encode(key);
    must(
      topic_write_keyed(
        this.handle,
        partition,
        keyBytes.dataStart,
        keyBytes.length,
        this.records.dataStart,
        this.usedBytes,
      ),
    );
    this.usedBytes = 0;
  }

  private reserve(payloadBytes: i32, headersBytes: i32, keyBytes: i32): usize {
    const endAt =
      this.usedBytes + WRITTEN_HEADER_BYTES + max(0, payloadBytes) + headersBytes + max(0, keyBytes);
    if (endAt > this.records.length) {
      const larger = new Uint8Array(max(endAt, this.records.length * 2));
      larger.set(this.records);
      this.records = larger;
    }
    const at = this.records.dataStart + this.usedBytes;
    store<i32>(at, payloadBytes);
    store<i32>(at, headersBytes, 4);
    store<i32>(at, keyBytes, 8);
    this.usedBytes = endAt;
    return at + WRITTEN_HEADER_BYTES;
  }
}
