/** One open file, read by lines or JSON values in UTF-8 or UTF-16. It counts bytes, so that reading can go on after a restart. */
import { createHash } from 'node:crypto';
import { type FileHandle, open } from 'node:fs/promises';
import { messageOf } from '../../base/errors.js';
import { formatSize, MiB } from '../../config/quantities.js';
import { detectEncoding } from '../../config/text.js';
import { decodeValue } from '../formats.js';
import { isFields } from '../json.js';
import type { ConnectorRecord, Format, PluginContext, RejectedInput, SourceBatch } from '../plugin.js';
import { type Layout, layoutOf, nextElement, nextLine } from './json-elements.js';

const SAMPLE_BYTES = 1024;
const CHUNK_BYTES = MiB / 4;
/** No text begins with this many zero bytes, not even UTF-32. */
const MIN_HOLE_BYTES = 4;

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
  /** As found at its start. Lines, if reading has begun without one. */
  readonly layout?: Layout | undefined;
}

const hashOf = (head: Buffer, tail: Buffer) =>
  createHash('sha256').update(head).update(tail).digest('base64');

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
  /** What follows the last element of an array. It is not passed, as a longer array would have something else there. */
  #trailingBytes = 0;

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
    return Math.max(0, this.#size - this.bookmark.readBytes - this.#trailingBytes);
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

  /** An unfinished last record waits, unless the file `hasEnded`. Undefined if the file is no longer intact. */
  async readRecords(
    context: PluginContext,
    wanted: Layout | 'auto',
    hasEnded: boolean,
  ): Promise<SourceBatch<never> | undefined> {
    const { batchCount, maxRecordBytes, format } = context;
    const { startAt = 0, readBytes } = this.bookmark;
    let head = await this.#read(startAt, startAt + SAMPLE_BYTES);
    if (head.length < 2 && !hasEnded) return { records: [] };
    const encoding = format === 'bytes' ? 'utf-8' : detectEncoding(head, this.#path);
    const step = encoding === 'utf-8' ? 1 : 2;
    const decoder = new TextDecoder(encoding, { fatal: true });
    const tailAt = Math.max(0, readBytes - SAMPLE_BYTES);
    let at = readBytes - tailAt;
    let askedEnd = readBytes + CHUNK_BYTES;
    let bytes = await this.#read(tailAt, askedEnd);
    let { isSkipping, layout = 'lines' } = this.bookmark;
    if (wanted === 'lines') layout = wanted;
    else if (readBytes === startAt && format === 'json') {
      const start = bytes.subarray(at);
      const found = wanted === 'auto' ? layoutOf(start, encoding, this.#path) : wanted;
      // Blank lines are not passed before the layout is known.
      if (!found && !hasEnded && start.length < CHUNK_BYTES && !/[\]}]/.test(start.toString('latin1'))) {
        return { records: [] };
      }
      layout = found ?? 'lines';
    }
    const next = () => {
      if (layout === 'lines') return nextLine(bytes, at, encoding);
      const place = tailAt + at === startAt ? 'outside' : 'inside';
      return nextElement(bytes, at, encoding, layout === 'array' ? place : 'none');
    };
    if (tailAt + bytes.length === askedEnd && next().end < 0) {
      askedEnd += maxRecordBytes;
      bytes = await this.#read(tailAt, askedEnd);
    }
    if (!(await this.isIntact())) return undefined;

    const isAtEnd = tailAt + bytes.length < askedEnd;
    const records: ConnectorRecord[] = [];
    const rejected: RejectedInput[] = [];
    const tooLong = `longer than max_record_size, ${formatSize(maxRecordBytes)}.`;
    this.#trailingBytes = 0;
    while (at < bytes.length && records.length + rejected.length < batchCount) {
      const { start, end } = next();
      if (start === bytes.length && isAtEnd) {
        this.#trailingBytes = start - at;
        break;
      }
      const text = bytes.subarray(start, end < 0 ? bytes.length : end);
      const isWhole = end >= 0 || (isAtEnd && hasEnded);
      const reject = (reason: string) =>
        rejected.push({ payload: text, reason: `At byte ${tailAt + start}: ${reason}` });
      if (layout !== 'lines' && !isWhole) {
        // Unlike a line, it has no end that could be found from its middle.
        if (tailAt + at > readBytes || isAtEnd) break;
        throw new Error(
          `The JSON value at byte ${tailAt + start} of ${this.#path} is not closed, or ${tooLong} ` +
            'If the file has a record on each line, set layout = "lines".',
        );
      }
      if (isSkipping || text.length > maxRecordBytes) {
        if (!isSkipping) reject(`The ${layout === 'lines' ? 'line' : 'value'} is ${tooLong}`);
        isSkipping = !isWhole;
        if (isSkipping) {
          at += text.length - (text.length % step);
          break;
        }
      } else {
        if (!isWhole && !isAtEnd) break;
        try {
          const record = recordOf(text, decoder, format);
          // Nothing can follow a closing brace or bracket, so that needs no line ending.
          if (!isWhole && !isFields(record?.value) && !Array.isArray(record?.value)) break;
          if (record) records.push(record);
        } catch (error) {
          if (!isWhole) break;
          reject(messageOf(error));
        }
      }
      at = start + text.length + (end >= 0 && layout === 'lines' ? step : 0);
    }
    const first = readBytes === startAt && wanted === 'auto' && layout === 'lines' && records[0]?.value;
    if (Array.isArray(first) && isFields(first[0])) {
      const advice = 'For a record of each element, set layout = "array".';
      context.log('warn', `${this.#path} begins with an array on one line, which is one record. ${advice}`);
    }
    if (layout !== 'lines') head = head.subarray(0, tailAt + at - startAt);
    const hash = hashOf(head, bytes.subarray(Math.max(0, at - SAMPLE_BYTES), at));
    const read = { readBytes: tailAt + at, hash, headBytes: head.length, isSkipping, layout };
    this.bookmark = { ...this.bookmark, ...read };
    const hasMore = read.readBytes > readBytes && this.unreadBytes > 0;
    // A line is often seen half written, but a document that stays so is cut short or lacks a bracket.
    const isUnclosed = layout !== 'lines' && read.readBytes === readBytes && this.unreadBytes > 0;
    const waitingFor = isUnclosed
      ? `The JSON value after byte ${readBytes} of ${this.#path} is not closed yet, or lacks a brace or a bracket.`
      : undefined;
    return { records, rejected, hasMore, waitingFor };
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
