/** Sequences of bytes that are written once and read in order, and that go to a scratch file when they grow. */
import { crc32 } from 'node:zlib';
import type { Disk, DiskFile } from '../disk.js';
import { LogError } from '../errors.js';
import { readRange, writeFully } from '../files.js';
import type { Keyring } from '../keyring.js';

/** The blocks of one spool form a chain through the file, so that no list of them grows in memory. */
const Block = {
  nextPositionAt: 0, // f64, filled in when the next is written
  dataBytesAt: 8, // u32
  checksumAt: 12, // u32, CRC-32 of the data as stored, seeded with its spool and its place there
  sizeBytes: 16,
} as const;
const MAX_DATA_BYTES = 1 << 20;

/** It can be cloned to another thread, and read there from the same file. */
export interface Spool {
  readonly firstPosition: number;
  readonly blockCount: number;
  /** What follows the blocks. */
  readonly tail: readonly Uint8Array[];
}

/** The file is made by the first block. Nothing syncs it, and whoever chose its path removes it. */
export class Spill {
  readonly blockBytes: number;
  readonly #disk: Disk;
  readonly #keyring: Keyring;
  readonly #path: string;
  #file: DiskFile | undefined;
  #endPosition = 0;

  constructor(disk: Disk, keyring: Keyring, path: string, blockBytes: number) {
    this.#disk = disk;
    this.#keyring = keyring;
    this.#path = path;
    this.blockBytes = blockBytes;
  }

  get sizeBytes(): number {
    return this.#endPosition;
  }

  /** Adds a block to `spool`, whose last one is at `lastPosition`, and returns where it went. */
  append(spool: Omit<Spool, 'tail'>, lastPosition: number, plain: Buffer): number {
    this.#file ??= this.#disk.open(this.#path, 'create');
    const position = this.#endPosition;
    const context = contextOf(spool.blockCount === 0 ? position : spool.firstPosition, spool.blockCount);
    const data = this.#keyring.encrypts ? this.#keyring.encrypt(plain, context) : plain;
    const block = Buffer.allocUnsafe(Block.sizeBytes + data.length);
    block.writeDoubleLE(position, Block.nextPositionAt);
    block.writeUInt32LE(data.length, Block.dataBytesAt);
    block.writeUInt32LE(crc32(data, crc32(context)), Block.checksumAt);
    block.set(data, Block.sizeBytes);
    writeFully(this.#file, block, 0, block.length, position);
    if (spool.blockCount > 0)
      writeFully(this.#file, block, Block.nextPositionAt, Block.dataBytesAt, lastPosition);
    this.#endPosition += block.length;
    return position;
  }

  /** What was written in one piece comes back within one chunk. */
  *chunks({ firstPosition, blockCount, tail }: Spool): Generator<Uint8Array, undefined> {
    for (let index = 0, position = firstPosition; index < blockCount; index++) {
      this.#file ??= this.#disk.open(this.#path, 'read');
      const header = readRange(this.#file, position, Block.sizeBytes);
      const dataBytes = header.length === Block.sizeBytes ? header.readUInt32LE(Block.dataBytesAt) : 0;
      if (dataBytes === 0 || dataBytes > MAX_DATA_BYTES) throw this.#damaged();
      const data = readRange(this.#file, position + Block.sizeBytes, dataBytes);
      const context = contextOf(firstPosition, index);
      if (crc32(data, crc32(context)) !== header.readUInt32LE(Block.checksumAt)) throw this.#damaged();
      yield this.#keyring.encrypts ? this.#keyring.decrypt(data, context, this.#path) : data;
      position = header.readDoubleLE(Block.nextPositionAt);
    }
    yield* tail;
  }

  read(spool: Spool): SpoolReader {
    return new SpoolReader(this.chunks(spool), () => this.#damaged());
  }

  close(): void {
    this.#file?.close();
    this.#file = undefined;
  }

  #damaged(): LogError {
    const file = this.#path;
    return new LogError('IO', `The scratch file ${file} did not read back as it was written.`, { file });
  }
}

function contextOf(firstPosition: number, index: number): Uint8Array {
  return new Uint8Array(Float64Array.of(firstPosition, index).buffer);
}

/** Holds less than a block in memory between writes. */
export class SpoolWriter implements Spool {
  firstPosition = 0;
  blockCount = 0;
  tail: Uint8Array[] = [];
  sizeBytes = 0;
  readonly #spill: Spill;
  #lastPosition = 0;
  #tailBytes = 0;

  constructor(spill: Spill) {
    this.#spill = spill;
  }

  /** It copies them. A chunk is at most a block, or one piece that was longer. */
  write(bytes: Uint8Array): void {
    if (bytes.length === 0) return;
    if (this.#tailBytes + bytes.length > this.#spill.blockBytes) this.flush();
    this.tail.push(new Uint8Array(bytes));
    this.#tailBytes += bytes.length;
    this.sizeBytes += bytes.length;
    if (this.#tailBytes >= this.#spill.blockBytes) this.flush();
  }

  /** Leaves nothing in memory. */
  flush(): Spool {
    if (this.#tailBytes > 0) {
      this.#lastPosition = this.#spill.append(this, this.#lastPosition, Buffer.concat(this.tail));
      if (this.blockCount === 0) this.firstPosition = this.#lastPosition;
      this.blockCount += 1;
      this.tail = [];
      this.#tailBytes = 0;
    }
    return { firstPosition: this.firstPosition, blockCount: this.blockCount, tail: [] };
  }
}

export class SpoolReader {
  readonly #chunks: Iterator<Uint8Array, undefined>;
  readonly #endedEarly: () => Error;
  #chunk: Uint8Array = new Uint8Array();
  #at = 0;

  constructor(chunks: Iterator<Uint8Array, undefined>, endedEarly: () => Error) {
    this.#chunks = chunks;
    this.#endedEarly = endedEarly;
  }

  nextByte(): number {
    if (this.#at === this.#chunk.length) {
      const chunk = this.#chunks.next().value;
      if (chunk === undefined) throw this.#endedEarly();
      this.#chunk = chunk;
      this.#at = 0;
    }
    return this.#chunk[this.#at++] as number;
  }
}
