import { topic_commit, topic_read, topic_reader, topic_write, topic_writer } from './galgo_v1';
import { arrived, encode, FOREVER, must, Resource, result, withText } from './runtime';

const BATCH_HEADER_BYTES = 8;
const READ_HEADER_BYTES = 24;
const WRITTEN_HEADER_BYTES = 8;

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
    this.payloadBytes = load<i32>(at);
    this.headersBytes = load<i32>(at, 4);
    this.payloadAt = at + READ_HEADER_BYTES;
    this.nextAt = this.payloadAt + this.payloadBytes + this.headersBytes;
    return true;
  }

  get offset(): u64 {
    return load<u64>(this.payloadAt - 16);
  }

  /** Microseconds since the Unix epoch. */
  get timestamp(): u64 {
    return load<u64>(this.payloadAt - 8);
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
      must(topic_reader(pathBytes.dataStart, pathBytes.length, nameBytes.dataStart, nameBytes.length, from)),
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

  add(payload: Uint8Array, headers: Uint8Array | null = null): void {
    const at = this.reserve(payload.length, headers ? headers.length : 0);
    memory.copy(at, payload.dataStart, payload.length);
    if (headers) memory.copy(at + payload.length, headers.dataStart, headers.length);
  }

  /** Adds the message that `batch` has reached, with its headers. */
  forward(batch: Batch): void {
    const at = this.reserve(batch.payloadBytes, batch.headersBytes);
    memory.copy(at, batch.payloadAt, batch.payloadBytes + batch.headersBytes);
  }

  /** Returns once the broker has acknowledged them. With neither a key nor a partition, partitions take turns. */
  flush(key: string = '', partition: i32 = -1): void {
    if (this.usedBytes === 0) return;
    const keyBytes = encode(key);
    must(
      topic_write(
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

  private reserve(payloadBytes: i32, headersBytes: i32): usize {
    const endAt = this.usedBytes + WRITTEN_HEADER_BYTES + payloadBytes + headersBytes;
    if (endAt > this.records.length) {
      const larger = new Uint8Array(max(endAt, this.records.length * 2));
      larger.set(this.records);
      this.records = larger;
    }
    const at = this.records.dataStart + this.usedBytes;
    store<i32>(at, payloadBytes);
    store<i32>(at, headersBytes, 4);
    this.usedBytes = endAt;
    return at + WRITTEN_HEADER_BYTES;
  }
}
