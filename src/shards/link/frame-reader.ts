import { copyShared } from '../../base/shared-memory.js';
import type { Slabs } from '../../ring/slabs.js';
import { FrameHeader, type FrameSocket, MAX_FRAME_BODY_BYTES } from '../replication.js';

/** A partition, as frames reach it. */
export interface Addressee {
  readonly shard: {
    readonly memory: Buffer;
    /** For the bodies of frames on their way in. */
    readonly inbound: Slabs;
  };
}

export interface FrameRouter<To extends Addressee> {
  /** Undefined drops the frame. */
  addresseeOf(header: DataView): To | undefined;
  deliver(to: To, header: DataView, bodyAt: number): void;
  /** It is to call `carryOn` once a body has been freed. */
  awaitRoom(reader: FrameReader<To>): void;
}

/** Cuts one connection's bytes into frames, and puts each body in the memory of its partition's shard. */
export class FrameReader<To extends Addressee> {
  readonly #router: FrameRouter<To>;
  readonly #socket: FrameSocket;
  readonly #headerBytes = Buffer.alloc(FrameHeader.sizeBytes);
  readonly #header = new DataView(this.#headerBytes.buffer, this.#headerBytes.byteOffset);
  #state: 'header' | 'awaitingRoom' | 'body' | 'closed' = 'header';
  #to: To | undefined;
  #bodyAt = 0;
  #bodyBytes = 0;
  /** Of the header or the body. */
  #doneBytes = 0;
  /** What had been read when the socket was paused. */
  #backlog: Buffer[] = [];

  constructor(router: FrameRouter<To>, socket: FrameSocket) {
    this.#router = router;
    this.#socket = socket;
  }

  receive(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length && this.#state !== 'closed'; ) {
      if (this.#state === 'awaitingRoom') {
        this.#backlog.push(Buffer.from(bytes.subarray(at)));
        return;
      }
      const isHeader = this.#state === 'header';
      const wantedBytes = (isHeader ? FrameHeader.sizeBytes : this.#bodyBytes) - this.#doneBytes;
      const count = Math.min(wantedBytes, bytes.length - at);
      if (isHeader) copyShared(this.#headerBytes, this.#doneBytes, bytes, at, count);
      else if (this.#to) copyShared(this.#to.shard.memory, this.#bodyAt + this.#doneBytes, bytes, at, count);
      at += count;
      this.#doneBytes += count;
      if (count < wantedBytes) return;
      if (isHeader) this.#endHeader();
      else this.#endFrame();
    }
  }

  target(): Uint8Array | undefined {
    if (this.#state !== 'body') return undefined;
    return this.#to?.shard.memory.subarray(this.#bodyAt + this.#doneBytes, this.#bodyAt + this.#bodyBytes);
  }

  filled(bytes: number): void {
    if (this.#state !== 'body') return;
    this.#doneBytes += bytes;
    if (this.#doneBytes === this.#bodyBytes) this.#endFrame();
  }

  carryOn(): void {
    if (this.#state !== 'awaitingRoom' || !this.#claimRoom()) return;
    for (const bytes of this.#backlog.splice(0)) this.receive(bytes);
    if (this.#state !== 'awaitingRoom') this.#socket.resume();
  }

  close(): void {
    if (this.#state === 'body') this.#to?.shard.inbound.free(this.#bodyAt, this.#bodyBytes);
    this.#state = 'closed';
    this.#backlog = [];
  }

  #endHeader(): void {
    this.#bodyBytes = this.#header.getUint32(FrameHeader.bodyBytesAt, true);
    if (this.#bodyBytes > MAX_FRAME_BODY_BYTES) {
      this.#state = 'closed';
      throw new Error(
        `A frame says that it has ${this.#bodyBytes} bytes, and none has over ${MAX_FRAME_BODY_BYTES}.`,
      );
    }
    this.#to = this.#router.addresseeOf(this.#header);
    this.#doneBytes = 0;
    if (this.#bodyBytes === 0) this.#endFrame();
    else if (!this.#claimRoom()) this.#socket.pause();
  }

  #claimRoom(): boolean {
    this.#bodyAt = this.#to?.shard.inbound.allocate(this.#bodyBytes) ?? 0;
    this.#state = this.#bodyAt < 0 ? 'awaitingRoom' : 'body';
    if (this.#bodyAt < 0) this.#router.awaitRoom(this);
    return this.#bodyAt >= 0;
  }

  #endFrame(): void {
    this.#state = 'header';
    this.#doneBytes = 0;
    if (this.#to) this.#router.deliver(this.#to, this.#header, this.#bodyAt);
  }
}
