import { Reader } from '../../protocol/codec/reader.js';
import { type Dialect, Dialects } from '../../protocol/dialects.js';
import { FrameType, Header } from '../../protocol/frames.js';
import { ClientError } from '../errors.js';
import { BufferPool } from './buffer-pool.js';

const SCRATCH_BYTES = 64 * 1024;
const MAX_FRAME_BYTES = 256 * 1024 * 1024;

/** Bytes that outlive the frame they came in. `release` hands their memory to a later reply. */
export interface Kept {
  readonly bytes: Buffer;
  release(): void;
}

/** The frame being delivered. Its bytes are valid only until the listener returns. */
export interface Frame {
  readonly reader: Reader;
  readonly dialect: Dialect;
  /** Takes what the reader has left: without a copy, unless it is small. */
  keepRest(): Kept;
}

/** Cuts the broker's bytes into frames. A frame that spans reads is read straight into a buffer of its own. */
export class Inbox implements Frame {
  readonly reader = new Reader();
  /** The login may choose a newer one. */
  dialect: Dialect = Dialects.galgo;
  readonly #deliver: (frame: Frame) => void;
  readonly #pool = new BufferPool();
  readonly #scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  #own: Buffer | undefined;
  #ownFrameBytes = 0;
  #filledBytes = 0;

  constructor(deliver: (frame: Frame) => void) {
    this.#deliver = deliver;
  }

  space(): Uint8Array {
    if (this.#own) return this.#own.subarray(this.#filledBytes, this.#ownFrameBytes);
    return this.#filledBytes === 0 ? this.#scratch : this.#scratch.subarray(this.#filledBytes);
  }

  /** Throws a `ClientError` for bytes that are no broker's. */
  received(byteCount: number): void {
    this.#filledBytes += byteCount;
    if (this.#own === undefined) {
      this.#cutScratch();
    } else if (this.#filledBytes === this.#ownFrameBytes) {
      this.reader.over(this.#own, 0, this.#ownFrameBytes);
      this.#deliver(this);
      if (this.#own) this.#pool.give(this.#own);
      this.#own = undefined;
      this.#filledBytes = 0;
    }
  }

  keepRest(): Kept {
    const rest = this.reader.borrow(this.reader.remainingBytes);
    let own = this.#own;
    if (own === undefined) return { bytes: Buffer.from(rest), release() {} };
    this.#own = undefined;
    return {
      bytes: rest,
      release: () => {
        if (own) this.#pool.give(own);
        own = undefined;
      },
    };
  }

  #cutScratch(): void {
    const scratch = this.#scratch;
    const end = this.#filledBytes;
    let at = 0;
    while (end - at > Header.typeAt) {
      const frameBytes = frameBytesAt(scratch, at);
      if (frameBytes > end - at) {
        this.#own = this.#pool.take(frameBytes);
        this.#ownFrameBytes = frameBytes;
        break;
      }
      this.reader.over(scratch, at, at + frameBytes);
      this.#deliver(this);
      at += frameBytes;
    }
    this.#filledBytes = at === end ? 0 : scratch.copy(this.#own ?? scratch, 0, at, end);
  }
}

function frameBytesAt(bytes: Buffer, at: number): number {
  const type = bytes[at + Header.typeAt];
  const frameBytes = bytes.readUInt32LE(at + Header.frameBytesAt);
  const known = type === FrameType.reply || type === FrameType.eviction;
  if (known && frameBytes >= Header.sizeBytes && frameBytes <= MAX_FRAME_BYTES) return frameBytes;
  throw new ClientError(
    'invalidReply',
    "The reply is not in Galgo's protocol. Is this the broker's TCP port?",
  );
}
