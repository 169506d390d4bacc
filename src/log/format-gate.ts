import { join } from 'node:path';
import type { Disk } from './disk.js';
import { diskError, LogError } from './errors.js';
import { readRange, writeFully } from './files.js';

export const FORMAT_FILE = 'galgo-format';
/** What every directory is brought to. */
export const FORMAT_VERSION = 2;
/** Only a directory that belongs to a cluster, or holds Kafka's batches or groups, is raised to it. */
export const NEWEST_FORMAT = 3;
export type Format = typeof FORMAT_VERSION | typeof NEWEST_FORMAT;

/** An editor may have added a byte-order mark, CRLF or the zero bytes of UTF-16. */
const isVisible = (byte: number): boolean => byte > 0x20 && byte < 0x80;

/** The number in a format file. It throws unless this release can read that format. */
export function parseFormat(bytes: Buffer, root: string): number {
  const file = join(root, FORMAT_FILE);
  const text = bytes.filter(isVisible).toString();
  if (!/^[1-9]\d*$/.test(text)) {
    const message = `${file} is damaged: it should hold the format's number, which is ${FORMAT_VERSION} or ${NEWEST_FORMAT} for this release.`;
    throw new LogError('DAMAGED', message, { file });
  }
  if (Number(text) > NEWEST_FORMAT) {
    const message = `${root} has format ${text}, and this release reads up to ${NEWEST_FORMAT}. Use a newer Galgo.`;
    throw new LogError('TOO_NEW', message, { file });
  }
  return Number(text);
}

/** Stands before every write that a release of an earlier format would misread, or cut off as damage. */
export class FormatGate {
  readonly #disk: Disk;
  readonly #root: string;
  #raisedTo = 0;

  constructor(disk: Disk, root: string) {
    this.#disk = disk;
    this.#root = root;
  }

  /**
   * Makes the directory's format durably `format` or later, and says whether that changed it. One digit is
   * overwritten in place: that cannot tear, and needs no free space.
   */
  raise(format: Format = FORMAT_VERSION): boolean {
    if (this.#raisedTo >= format) return false;
    const path = join(this.#root, FORMAT_FILE);
    try {
      const file = this.#disk.open(path, 'write');
      try {
        const bytes = readRange(file, 0, file.size());
        const found = parseFormat(bytes, this.#root);
        if (found < format) writeFully(file, Buffer.from(String(format)), 0, 1, bytes.findIndex(isVisible));
        // Whoever wrote it may have failed to sync it, so its page is dirtied again. The digit is left alone, as
        // another thread may be raising it further.
        else writeFully(file, bytes.subarray(-1), 0, 1, bytes.length - 1);
        file.syncNow();
        this.#raisedTo = format;
        return found < format;
      } finally {
        file.close();
      }
    } catch (error) {
      throw diskError(error, `record format ${format} in`, path);
    }
  }
}
