/** One open file, read by lines in UTF-8 or UTF-16. It counts bytes, so that reading can go on after a restart. */
import { createHash } from 'node:crypto';
import { type FileHandle, open } from 'node:fs/promises';
import { formatSize, MiB } from '../../core/config/quantities.js';
import { detectEncoding } from '../../core/config/text.js';
import { messageOf } from '../../log/errors.js';
import { decodeValue } from '../formats.js';
import { isFields } from '../json.js';
import type { ConnectorRecord, Format, PluginContext, RejectedInput, SourceBatch } from '../plugin.js';

const SAMPLE_BYTES = 1024;
const CHUNK_BYTES = MiB / 4;
/** No text begins with this many zero bytes, not even UTF-32. */
const MIN_HOLE_BYTES = 4;
const [LINE_FEED, CARRIAGE_RETURN] = [10, 13];

export interface Bookmark {
  readonly inode: string;
  readonly readBytes: number;
  /** Where the text begins, if that is after a hole. */
  readonly startAt?: number;
  /** Of the text's first `headBytes`, and of the last bytes read. */
  readonly hash: string;
  readonly headBytes: number;
  /** It is in the middle of a line that was too long. */
  readonly isSkipping: boolean;
}

const hashOf = (head: Buffer, tail: Buffer) =>
  createHash('sha256').update(head).update(tail).digest('base64');

/** Where the line that starts at `from` ends, or -1. */
function lineEnd(bytes: Buffer, from: number, encoding: string): number {
  const step = encoding === 'utf-8' ? 1 : 2;
  const lowAt = encoding === 'utf-16be' ? 1 : 0;
  for (let at = from; at + step <= bytes.length; at += step) {
    const low = bytes[at + lowAt];
    if ((low === LINE_FEED || low === CARRIAGE_RETURN) && (step === 1 || bytes[at + 1 - lowAt] === 0))
      return at;
  }
  return -1;
}

/** Undefined for a blank line. Each line may start with a byte-order mark, as in files that were joined. */
function recordOf(line: Buffer, decoder: TextDecoder, format: Format): ConnectorRecord | undefined {
  if (format === 'bytes') return line.length > 0 ? { value: line } : undefined;
  let text: string;
  try {
    text = decoder.decode(line);
  } catch {
    throw new Error(
      `It is not valid ${decoder.encoding.toUpperCase()}; the file may be in a legacy code page.`,
    );
  }
  return text.trim() === '' ? undefined : { value: decodeValue(text, format) };
}

export class LineFile {
  readonly #handle: FileHandle;
  readonly #path: string;
  bookmark: Bookmark;
  modifiedMs = 0;
  #size = 0;

  private constructor(handle: FileHandle, path: string, bookmark: Bookmark) {
    this.#handle = handle;
    this.#path = path;
    this.bookmark = bookmark;
  }

  static async open(
    path: string,
    inode: string,
    bookmark: Bookmark | undefined,
    format: Format,
  ): Promise<LineFile | undefined> {
    const handle = await open(path);
    const start = { readBytes: 0, hash: '', headBytes: 0, isSkipping: false };
    const file = new LineFile(handle, path, { ...(bookmark ?? start), inode });
    let isWanted = false;
    try {
      if (bookmark === undefined) {
        const startAt = format === 'bytes' ? 0 : await file.#holeEnd();
        const head = await file.#read(startAt, startAt + SAMPLE_BYTES);
        const hash = hashOf(head, Buffer.alloc(Math.min(startAt, SAMPLE_BYTES)));
        file.bookmark = { ...file.bookmark, startAt, readBytes: startAt, headBytes: head.length, hash };
      }
      isWanted = String((await handle.stat({ bigint: true })).ino) === inode && (await file.isIntact());
    } finally {
      if (!isWanted) await handle.close();
    }
    return isWanted ? file : undefined;
  }

  get unreadBytes(): number {
    return Math.max(0, this.#size - this.bookmark.readBytes);
  }

  /** False once it no longer holds what was read. */
  async isIntact(): Promise<boolean> {
    const { startAt = 0, readBytes, headBytes, hash } = this.bookmark;
    const { size, mtimeNs } = await this.#handle.stat({ bigint: true });
    const tail = await this.#read(Math.max(0, readBytes - SAMPLE_BYTES), readBytes);
    if (hashOf(await this.#read(startAt, startAt + headBytes), tail) !== hash) return false;
    this.#size = Number(size);
    this.modifiedMs = Number(mtimeNs) / 1e6;
    return true;
  }

  /** An unfinished last line waits, unless the file `hasEnded`. Undefined if the file is no longer intact. */
  async readLines(context: PluginContext, hasEnded: boolean): Promise<SourceBatch<never> | undefined> {
    const { batchCount, maxRecordBytes, format } = context;
    const { startAt = 0, readBytes } = this.bookmark;
    const head = await this.#read(startAt, startAt + SAMPLE_BYTES);
    if (head.length < 2 && !hasEnded) return { records: [] };
    const encoding = format === 'bytes' ? 'utf-8' : detectEncoding(head, this.#path);
    const step = encoding === 'utf-8' ? 1 : 2;
    const decoder = new TextDecoder(encoding, { fatal: true });
    const tailAt = Math.max(0, readBytes - SAMPLE_BYTES);
    let at = readBytes - tailAt;
    let askedEnd = readBytes + CHUNK_BYTES;
    let bytes = await this.#read(tailAt, askedEnd);
    if (tailAt + bytes.length === askedEnd && lineEnd(bytes, at, encoding) < 0) {
      askedEnd += maxRecordBytes;
      bytes = await this.#read(tailAt, askedEnd);
    }
    if (!(await this.isIntact())) return undefined;

    const isAtEnd = tailAt + bytes.length < askedEnd;
    const records: ConnectorRecord[] = [];
    const rejected: RejectedInput[] = [];
    let { isSkipping } = this.bookmark;
    while (at < bytes.length && records.length + rejected.length < batchCount) {
      const end = lineEnd(bytes, at, encoding);
      const line = bytes.subarray(at, end < 0 ? bytes.length : end);
      const isWhole = end >= 0 || (isAtEnd && hasEnded);
      const reject = (reason: string) =>
        rejected.push({ payload: line, reason: `At byte ${tailAt + at}: ${reason}` });
      if (isSkipping || line.length > maxRecordBytes) {
        if (!isSkipping) reject(`The line is longer than max_record_size, ${formatSize(maxRecordBytes)}.`);
        isSkipping = !isWhole;
        if (isSkipping) {
          at += line.length - (line.length % step);
          break;
        }
      } else {
        if (!isWhole && !isAtEnd) break;
        try {
          const record = recordOf(line, decoder, format);
          // Nothing can follow an object's closing brace, so that needs no line ending.
          if (!isWhole && !isFields(record?.value)) break;
          if (record) records.push(record);
        } catch (error) {
          if (!isWhole) break;
          reject(messageOf(error));
        }
      }
      at += line.length + (end < 0 ? 0 : step);
    }
    const hash = hashOf(head, bytes.subarray(Math.max(0, at - SAMPLE_BYTES), at));
    this.bookmark = { ...this.bookmark, readBytes: tailAt + at, hash, headBytes: head.length, isSkipping };
    return { records, rejected, hasMore: this.bookmark.readBytes > readBytes && this.unreadBytes > 0 };
  }

  close(): Promise<void> {
    return this.#handle.close();
  }

  /** A writer that is not in append mode goes on at its old place after a truncation, behind a hole of zeros. */
  async #holeEnd(): Promise<number> {
    const zeros = Buffer.alloc(CHUNK_BYTES);
    let end = 0;
    let bytes = await this.#read(0, SAMPLE_BYTES);
    while (bytes.length > 0 && bytes.equals(zeros.subarray(0, bytes.length))) {
      end += bytes.length;
      bytes = await this.#read(end, end + CHUNK_BYTES);
    }
    if (bytes.length > 0) end += bytes.findIndex((byte) => byte !== 0);
    if (end < MIN_HOLE_BYTES) return 0;
    // In UTF-16BE the last of the zeros is half of the first character.
    return end % 2 === 1 && (await this.#read(end + 1, end + 2))[0] === 0 ? end - 1 : end;
  }

  async #read(from: number, end: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(end - from);
    let filled = 0;
    for (let count = 1; count > 0 && filled < bytes.length; filled += count) {
      count = (await this.#handle.read(bytes, filled, bytes.length - filled, from + filled)).bytesRead;
    }
    return bytes.subarray(0, filled);
  }
}
