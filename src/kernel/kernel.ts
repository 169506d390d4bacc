import { FOR_PRIVATE_MEMORY, FOR_SHARED_MEMORY } from './binary.js';
import { type FrameFormat, KafkaBatch, Scratch } from './layouts.js';

export { Refusal } from './layouts.js';

export const WASM_PAGE_BYTES = 65_536;
/** The kernel keeps its constants and scratch in the first page of a memory; data goes after it. */
export const KERNEL_RESERVED_BYTES = WASM_PAGE_BYTES;
/** Positions cross into WebAssembly as signed 32-bit numbers. */
export const MAX_MEMORY_BYTES = 2 ** 31 - WASM_PAGE_BYTES;

const FIRST_SCRATCH_AT = 4096;

/** What a topic asks of its messages' keys. */
export interface KeyRules {
  /** The name of the header that is a message's key unless it has its own. It has `MAX_KEY_HEADER_BYTES` at most, or none. */
  readonly header: Uint8Array;
  readonly areRequired: boolean;
}

interface KernelExports {
  useScratch(at: number): void;
  seedIds(low: bigint, high: bigint): void;
  hash(at: number, bytes: number): bigint;
  copy(toAt: number, fromAt: number, bytes: number): void;
  unmask(toAt: number, fromAt: number, bytes: number, mask: number): void;
  admit(
    format: number,
    startAt: number,
    endAt: number,
    count: number,
    offset: number,
    time: number,
    routingKeyBytes: number,
    keyHeaderBytes: number,
    requiresKeys: number,
  ): number;
  admitKafka(
    batchAt: number,
    endAt: number,
    count: number,
    offset: number,
    time: number,
    requiresKeys: number,
  ): number;
  crc32c(at: number, bytes: number): number;
  writeKafkaHeader(
    at: number,
    endAt: number,
    offset: number,
    span: number,
    count: number,
    leaderEpoch: number,
    baseTimeMs: number,
    maxTimeMs: number,
  ): void;
  stampFrames(recordAt: number): void;
  sealHeader(recordAt: number): void;
  sealBody(recordAt: number): void;
  canSlice(recordAt: number, as: number): number;
  headerIsValid(recordAt: number): number;
  verifyRecord(recordAt: number): number;
  sealBatch(batchAt: number): void;
  replyChecksum(recordAt: number, partitionId: number): bigint;
  beginReply(
    as: number,
    partition: number,
    offset: number,
    count: number,
    bytes: number,
    at: number,
    end: number,
  ): void;
  addRecords(startAt: number, endAt: number): number;
  replyInPlace(recordAt: number): number;
}

const modules = new Map<string, WebAssembly.Module>();

function moduleFor(memory: WebAssembly.Memory): WebAssembly.Module {
  const binary = memory.buffer instanceof ArrayBuffer ? FOR_PRIVATE_MEMORY : FOR_SHARED_MEMORY;
  let module = modules.get(binary);
  if (module === undefined) {
    module = new WebAssembly.Module(Buffer.from(binary, 'base64'));
    modules.set(binary, module);
  }
  return module;
}

/** The per-message loops, in WebAssembly SIMD, over one memory. Arguments are positions in it. */
export class Kernel {
  bytes: Buffer;
  view: DataView;
  readonly #exports: KernelExports;
  readonly #scratchAt: number;

  /** Threads that share a memory each give their own 2 KiB of it as `scratchAt`. */
  constructor(memory: WebAssembly.Memory, scratchAt = FIRST_SCRATCH_AT) {
    const instance = new WebAssembly.Instance(moduleFor(memory), { env: { memory } });
    this.#exports = instance.exports as unknown as KernelExports;
    this.#scratchAt = scratchAt;
    this.#exports.useScratch(scratchAt);
    const seed = crypto.getRandomValues(new BigUint64Array(2));
    this.#exports.seedIds(seed[0] as bigint, seed[1] as bigint);
    this.bytes = Buffer.from(memory.buffer);
    this.view = new DataView(memory.buffer);
  }

  /** For a subclass that wraps more of them. */
  protected get exports(): unknown {
    return this.#exports;
  }

  /** XXH3-64. */
  hash(at: number, bytes: number): bigint {
    return BigInt.asUintN(64, this.#exports.hash(at, bytes));
  }

  crc32c(at: number, bytes: number): number {
    return this.#exports.crc32c(at, bytes) >>> 0;
  }

  /** The ranges must not overlap. */
  copy(toAt: number, fromAt: number, bytes: number): void {
    this.#exports.copy(toAt, fromAt, bytes);
  }

  /** Undoes a WebSocket's mask, whose low byte comes first. The ranges may overlap unless `toAt` is the higher. */
  unmask(toAt: number, fromAt: number, bytes: number, mask: number): void {
    this.#exports.unmask(toAt, fromAt, bytes, mask);
  }

  /**
   * Checks the messages of a send and makes them a record where they lie. Returns the record's position,
   * or a negative `Refusal`. The header, which the log completes, overwrites bytes in front of the
   * frames: up to 144 bytes more before `startAt` than the routing key has. That key ends four bytes before `startAt`.
   */
  admit(
    format: FrameFormat,
    startAt: number,
    endAt: number,
    count: number,
    offset: number,
    time: number,
    routingKeyBytes = 0,
    keys?: KeyRules,
  ): number {
    const headerBytes = keys === undefined ? 0 : keys.header.length;
    if (keys !== undefined && headerBytes > 0)
      this.bytes.set(keys.header, this.#scratchAt + Scratch.keyHeaderAt);
    const required = keys?.areRequired ? 1 : 0;
    return this.#exports.admit(
      format,
      startAt,
      endAt,
      count,
      offset,
      time,
      routingKeyBytes,
      headerBytes,
      required,
    );
  }

  /** As `admit`, with the header in the 96 bytes before the batch. `admitKafkaBatch` checks compressed records too. */
  admitKafka(
    batchAt: number,
    endAt: number,
    count: number,
    offset: number,
    time: number,
    requiresKeys: boolean,
  ): number {
    return this.#exports.admitKafka(batchAt, endAt, count, offset, time, Number(requiresKeys));
  }

  /** Writes a Kafka batch of no records, which moves its reader past `span` offsets. */
  writeKafkaGap(at: number, offset: number, span: number): void {
    this.#exports.writeKafkaHeader(at, at + KafkaBatch.sizeBytes, offset, span, 0, -1, -1, -1);
  }

  /** Renumbers a record's frames and redoes their checksums, after some were removed. */
  stampFrames(recordAt: number): void {
    this.#exports.stampFrames(recordAt);
  }

  /** Fills in a version-2 header's count, latest origin time and body checksum, from its size and its body. */
  sealBody(recordAt: number): void {
    this.#exports.sealBody(recordAt);
  }

  sealHeader(recordAt: number): void {
    this.#exports.sealHeader(recordAt);
  }

  headerIsValid(recordAt: number): boolean {
    return this.#exports.headerIsValid(recordAt) !== 0;
  }

  /** Checks header, frames and fold. All of the length that a valid header states must be in memory. */
  verifyRecord(recordAt: number): boolean {
    return this.#exports.verifyRecord(recordAt) !== 0;
  }

  /** Fills in the frames' checksums and the batch checksum of an otherwise complete wire batch. */
  sealBatch(batchAt: number): void {
    this.#exports.sealBatch(batchAt);
  }

  /** The batch checksum of a reply that is all of a version-1 record of batched frames. It may be negative. */
  replyChecksum(recordAt: number, partitionId: number): bigint {
    return this.#exports.replyChecksum(recordAt, partitionId);
  }

  /**
   * Starts a poll reply at `at`, or only measures one if `at` is 0. A lone message may exceed `maxBytes`.
   * It takes no record from `endOffset` on.
   */
  beginReply(
    format: FrameFormat,
    partitionId: number,
    offset: number,
    count: number,
    maxBytes: number,
    at: number,
    endOffset = Number.MAX_SAFE_INTEGER,
  ): void {
    this.#exports.beginReply(format, partitionId, offset, count, maxBytes, at, endOffset);
  }

  /** Adds the wanted messages of consecutive verified records. True if the reply wants more. */
  addRecords(startAt: number, endAt: number): boolean {
    return this.#exports.addRecords(startAt, endAt) !== 0;
  }

  /** Whether a reply in that format can be the record's frames as they lie, behind one batch header at most. */
  canSlice(recordAt: number, format: FrameFormat): boolean {
    return this.#exports.canSlice(recordAt, format) !== 0;
  }

  /**
   * Makes the reply from one record that it can slice without copying, and returns where it
   * starts. It spoils the record and may overwrite a batch header's length in front of it.
   */
  replyInPlace(recordAt: number): number {
    return this.#exports.replyInPlace(recordAt);
  }

  /** The record at which `addRecords` stopped because its Kafka batch must be inflated first, or 0. */
  get compressedAt(): number {
    return this.view.getUint32(this.#scratchAt + Scratch.compressedAt, true);
  }

  /** Whether the reply converts messages from Kafka's layout, or to it. */
  get replyCrossesProtocols(): boolean {
    return this.bytes[this.#scratchAt + Scratch.crossesProtocolsAt] !== 0;
  }

  get replyCount(): number {
    return this.view.getUint32(this.#scratchAt + Scratch.replyCountAt, true);
  }

  get replyBytes(): number {
    return this.view.getUint32(this.#scratchAt + Scratch.replyBytesAt, true);
  }

  /** The reply has every message from where it began up to here. */
  get scannedOffset(): number {
    return this.view.getFloat64(this.#scratchAt + Scratch.scannedOffsetAt, true);
  }

  /** That of the reply's first message. Without one, this and `replyNextOffset` are `scannedOffset`. */
  get replyFirstOffset(): number {
    return this.view.getFloat64(this.#scratchAt + Scratch.firstOffsetAt, true);
  }

  /** The offset after the reply's last message. */
  get replyNextOffset(): number {
    return this.view.getFloat64(this.#scratchAt + Scratch.nextOffsetAt, true);
  }
}

/** Where the kernel of a memory's `index`th thread keeps its scratch, and so where those of `index` threads end. */
export function scratchOfThread(index: number): number {
  return FIRST_SCRATCH_AT + index * Scratch.sizeBytes;
}
