/** Payloads that say who wrote them and in what order, so that a reader can check every byte. */
import { createHash } from 'node:crypto';

/** Little-endian. Noise follows, at a place that the producer and the index decide. */
export const Stamp = {
  producerAt: 0, // u32
  batchAt: 4, // u32
  indexAt: 8, // u32, within the batch
  sentMsAt: 12, // f64, by `clockMs`
  sizeBytes: 20,
} as const;

const NOISE_STARTS = 4093;

/** The same on every thread, unlike `performance.now`. */
export function clockMs(): number {
  const [seconds, nanoseconds] = process.hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}

/** Equal for two sets of messages in any order, and almost surely not if one is lost or doubled. */
export interface Tally {
  messages: number;
  fingerprint: number;
}

export function addTallies(tallies: readonly Tally[]): Tally {
  return tallies.reduce(
    (sum, tally) => ({
      messages: sum.messages + tally.messages,
      fingerprint: (sum.fingerprint + tally.fingerprint) | 0,
    }),
    { messages: 0, fingerprint: 0 },
  );
}

function count(tally: Tally, producer: number, batch: number, index: number): void {
  let mixed =
    Math.imul(producer + 1, 0x9e3779b1) ^ Math.imul(batch + 1, 0x85ebca6b) ^ Math.imul(index + 1, 0xc2b2ae35);
  mixed = Math.imul(mixed ^ (mixed >>> 15), 0x2c1b3c6d);
  tally.fingerprint = (tally.fingerprint + (mixed ^ (mixed >>> 13))) | 0;
  tally.messages += 1;
}

function noiseFor(messageBytes: number): Buffer {
  return createHash('shake128', { outputLength: NOISE_STARTS + messageBytes }).digest();
}

const noiseAt = (producer: number, index: number) => (producer * 977 + index * 31) % NOISE_STARTS;

/** One producer's batch, stamped afresh for each send. */
export class BatchSource {
  readonly tally: Tally = { messages: 0, fingerprint: 0 };
  readonly payloads: readonly Buffer[];
  readonly #producer: number;
  readonly #view: DataView;
  readonly #messageBytes: number;

  constructor(producer: number, messageBytes: number, batchMessages: number) {
    const noise = noiseFor(messageBytes);
    const bytes = Buffer.alloc(messageBytes * batchMessages);
    this.#producer = producer;
    this.#messageBytes = messageBytes;
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.payloads = Array.from({ length: batchMessages }, (_, index) => {
      const payload = bytes.subarray(index * messageBytes, (index + 1) * messageBytes);
      noise.copy(payload, Stamp.sizeBytes, noiseAt(producer, index));
      payload.writeUInt32LE(producer, Stamp.producerAt);
      payload.writeUInt32LE(index, Stamp.indexAt);
      return payload;
    });
  }

  stamp(batch: number, sentMs: number): void {
    for (let index = 0; index < this.payloads.length; index++) {
      const position = index * this.#messageBytes;
      this.#view.setUint32(position + Stamp.batchAt, batch, true);
      this.#view.setFloat64(position + Stamp.sentMsAt, sentMs, true);
      count(this.tally, this.#producer, batch, index);
    }
  }
}

/** Checks what one consumer reads. */
export class PayloadChecker {
  readonly tally: Tally = { messages: 0, fingerprint: 0 };
  readonly #noise: Buffer;
  readonly #messageBytes: number;
  readonly #batchMessages: number;
  /** By partition, then by producer: the lowest sequence number that may come next. */
  readonly #nextSequences: number[][] = [];

  constructor(messageBytes: number, batchMessages: number) {
    this.#noise = noiseFor(messageBytes);
    this.#messageBytes = messageBytes;
    this.#batchMessages = batchMessages;
  }

  /** Returns what is wrong with the payload, if anything. */
  check(partitionId: number, payload: Buffer): string | undefined {
    if (payload.length !== this.#messageBytes)
      return `has ${payload.length} bytes, not ${this.#messageBytes}`;
    const producer = payload.readUInt32LE(Stamp.producerAt);
    const batch = payload.readUInt32LE(Stamp.batchAt);
    const index = payload.readUInt32LE(Stamp.indexAt);
    const startAt = noiseAt(producer, index);
    if (
      payload.compare(this.#noise, startAt, startAt + payload.length - Stamp.sizeBytes, Stamp.sizeBytes) !== 0
    ) {
      return 'differs from what was written';
    }
    this.#nextSequences[partitionId] ??= [];
    const next = this.#nextSequences[partitionId];
    const sequence = batch * this.#batchMessages + index;
    if (sequence < (next[producer] ?? 0)) return 'is repeated or out of order';
    next[producer] = sequence + 1;
    count(this.tally, producer, batch, index);
    return undefined;
  }
}
