import { writeU64 } from '../../base/integers.js';
import { Writer } from '../../protocol/codec/writer.js';
import { FrameType, Header, Operation, RequestHeader } from '../../protocol/frames.js';
import type { Call } from './call.js';
import type { Transport } from './transport.js';

/** A shorter attachment is cheaper to copy than to write by itself. */
const MIN_BORROWED_BYTES = 8 * 1024;
const WRITER_BYTES = 32 * 1024;

/** Encodes requests, and writes all that were made in one turn of the event loop together. */
export class Outbox {
  session = 0;
  /** Encoded, and not yet taken by the operating system. */
  queuedBytes = 0;
  readonly #transport: Transport;
  readonly #drained: () => void;
  readonly #clientId = crypto.getRandomValues(new Uint8Array(16));
  #writer = new Writer(WRITER_BYTES);
  /** What the writer holds before this belongs to chunks, which the transport may still be reading. */
  #cutAt = 0;
  #chunks: Uint8Array[] = [];
  #unflushedBytes = 0;

  constructor(transport: Transport, drained: () => void) {
    this.#transport = transport;
    this.#drained = drained;
  }

  /** Returns the frame's size. If it throws, nothing of the call was queued. */
  add(call: Call<unknown>, number: number): number {
    const writer = this.#writer;
    const at = writer.zeros(Header.sizeBytes);
    try {
      call.write(writer);
    } catch (error) {
      writer.at = at;
      throw error;
    }
    const attachment = call.attachment;
    const frameBytes = writer.at - at + (attachment?.length ?? 0);
    this.#writeHeader(at, call, number, frameBytes);
    if (attachment && attachment.length >= MIN_BORROWED_BYTES) {
      this.#cut();
      this.#chunks.push(attachment);
    } else if (attachment) {
      writer.raw(attachment);
    }
    if (this.#unflushedBytes === 0) process.nextTick(this.#flush);
    this.#unflushedBytes += frameBytes;
    this.queuedBytes += frameBytes;
    return frameBytes;
  }

  #writeHeader(at: number, call: Call<unknown>, number: number, frameBytes: number): void {
    const { bytes, view } = this.#writer;
    view.setUint32(at + Header.frameBytesAt, frameBytes, true);
    view.setUint8(at + Header.typeAt, FrameType.request);
    bytes.set(this.#clientId, at + RequestHeader.clientAt);
    writeU64(view, at + RequestHeader.numberAt, number);
    view.setUint8(at + RequestHeader.operationAt, call.operation);
    writeU64(view, at + RequestHeader.sessionAt, this.session);
    if (call.operation === Operation.byCode) view.setUint32(at + RequestHeader.codeAt, call.code, true);
    if (call.context === undefined) return;
    writeU64(view, at + RequestHeader.incarnationAt, call.context.incarnation);
    writeU64(view, at + RequestHeader.ownerGenerationAt, call.context.ownerGeneration);
    writeU64(view, at + RequestHeader.metadataCommitAt, call.context.metadataCommit);
  }

  #cut(): void {
    const writer = this.#writer;
    if (writer.at > this.#cutAt) this.#chunks.push(writer.bytes.subarray(this.#cutAt, writer.at));
    this.#cutAt = writer.at;
  }

  readonly #flush = (): void => {
    this.#cut();
    const chunks = this.#chunks;
    const byteCount = this.#unflushedBytes;
    this.#chunks = [];
    this.#unflushedBytes = 0;
    if (this.#writer.at > WRITER_BYTES / 2) {
      this.#writer = new Writer(WRITER_BYTES);
      this.#cutAt = 0;
    }
    this.#transport.write(chunks, () => {
      this.queuedBytes -= byteCount;
      this.#drained();
    });
  };
}
