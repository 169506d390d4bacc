/**
 * RFC 6455's framing, for a server. It is written out because a library collects each message whole,
 * outside the broker's memory budget, and copies it twice on the way.
 */
import type { Kernel } from '../kernel/kernel.js';

export const Opcode = { continuation: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 } as const;
export const CloseCode = { normal: 1000, protocolError: 1002, notBinary: 1003 } as const;

const FINAL = 0x80;
const RESERVED = 0x70;
const MASKED = 0x80;
const MAX_SHORT_BYTES = 125;
const Length = { in16Bits: 126, in64Bits: 127 } as const;
const MASK_BYTES = 4;

export function frameHeader(opcode: number, payloadBytes: number): Buffer {
  const header = Buffer.allocUnsafe(payloadBytes <= MAX_SHORT_BYTES ? 2 : payloadBytes <= 0xffff ? 4 : 10);
  header[0] = FINAL | opcode;
  header[1] = header.length === 2 ? payloadBytes : header.length === 4 ? Length.in16Bits : Length.in64Bits;
  if (header.length === 4) header.writeUInt16BE(payloadBytes, 2);
  if (header.length === 10) header.fill(0, 2, 4).writeUIntBE(payloadBytes, 4, 6);
  return header;
}

/** Reads a client's frames as they land, however they are cut. */
export class FrameReader {
  /** Set once the client has closed or broken the protocol. Nothing more is read. */
  closeCode: number | undefined;
  /** The payload of the last ping that is not answered yet. */
  ping: Buffer | undefined;
  readonly #header = Buffer.alloc(14);
  #headerBytes = 0;
  #maskAt = 0;
  #isInPayload = false;
  #isInMessage = false;
  #doneBytes = 0;
  #payloadBytes = 0;
  #control: Buffer | undefined;

  /** Unmasks the data in this part of the kernel's memory, joins it at `startAt`, and returns its length. */
  read(kernel: Kernel, startAt: number, endAt: number): number {
    const { bytes } = kernel;
    let dataEnd = startAt;
    for (let at = startAt; at < endAt && this.closeCode === undefined; ) {
      if (!this.#isInPayload) {
        this.#addToHeader(bytes[at++] as number);
        continue;
      }
      const partBytes = Math.min(endAt - at, this.#payloadBytes - this.#doneBytes);
      const turn = 8 * (this.#doneBytes & 3);
      const mask = this.#header.readInt32LE(this.#maskAt);
      kernel.unmask(dataEnd, at, partBytes, (mask >>> turn) | (mask << (32 - turn)));
      if (this.#control) bytes.copy(this.#control, this.#doneBytes, dataEnd, dataEnd + partBytes);
      else dataEnd += partBytes;
      this.#doneBytes += partBytes;
      at += partBytes;
      if (this.#doneBytes === this.#payloadBytes) this.#endFrame();
    }
    return dataEnd - startAt;
  }

  get #opcode(): number {
    return (this.#header[0] as number) & 0x0f;
  }

  #addToHeader(byte: number): void {
    const header = this.#header;
    header[this.#headerBytes++] = byte;
    if (this.#headerBytes === 2) {
      const length = byte & ~MASKED;
      this.#maskAt = length === Length.in64Bits ? 10 : length === Length.in16Bits ? 4 : 2;
      this.#payloadBytes = length;
      this.closeCode = this.#faultOf(header[0] as number, byte);
    }
    if (this.#headerBytes < this.#maskAt + MASK_BYTES) return;
    if (this.#maskAt === 4) this.#payloadBytes = header.readUInt16BE(2);
    if (this.#maskAt === 10) this.#payloadBytes = header.readUInt32BE(2) * 2 ** 32 + header.readUInt32BE(6);
    if (!Number.isSafeInteger(this.#payloadBytes)) this.closeCode = CloseCode.protocolError;
    if (this.#opcode >= Opcode.close) this.#control = Buffer.alloc(this.#payloadBytes);
    else this.#isInMessage = !((header[0] as number) & FINAL);
    this.#isInPayload = true;
    if (this.#payloadBytes === 0) this.#endFrame();
  }

  #faultOf(first: number, second: number): number | undefined {
    const opcode = this.#opcode;
    if (opcode === Opcode.text) return CloseCode.notBinary;
    const isAllowed =
      opcode >= Opcode.close
        ? opcode <= Opcode.pong && first & FINAL && this.#payloadBytes <= MAX_SHORT_BYTES
        : opcode === (this.#isInMessage ? Opcode.continuation : Opcode.binary);
    return isAllowed && !(first & RESERVED) && second & MASKED ? undefined : CloseCode.protocolError;
  }

  #endFrame(): void {
    if (this.#opcode === Opcode.ping) this.ping = this.#control;
    if (this.#opcode === Opcode.close) this.closeCode = CloseCode.normal;
    this.#control = undefined;
    this.#isInPayload = false;
    this.#headerBytes = 0;
    this.#doneBytes = 0;
  }
}
