import { join } from 'node:path';
import type { Disk } from './disk.js';
import { diskError, LogError } from './errors.js';
import { readRange, writeFully } from './files.js';

export const FORMAT_FILE = 'galgo-format';
export const FORMAT_VERSION = 2;

/** An editor may have added a byte-order mark, CRLF or the zero bytes of UTF-16. */
const isVisible = (byte: number): boolean => byte > 0x20 && byte < 0x80;

/** The number in a format file. It throws unless this release can read that format. */
export function parseFormat(bytes: Buffer, root: string): number {
  const file = join(root, FORMAT_FILE);
  const text = bytes.filter(isVisible).toString();
  if (!/^[1-9]\d*$/.test(text)) {
    const message = `${file} is damaged: it should hold the format's number, which is ${FORMAT_VERSION} for this release.`;
    throw new LogError('DAMAGED', message, { file });
  }
  if (Number(text) > FORMAT_VERSION) {
    const message = `${root} has format ${text}, and this release reads up to ${FORMAT_VERSION}. Use a newer Galgo.`;
    throw new LogError('TOO_NEW', message, { file });
  }
  return Number(text);
}

/** Stands before every write that a release of an earlier format would misread, or cut off as damage. */
export class FormatGate {
  readonly #disk: Disk;
  readonly #root: string;
  #isRaised = false;

  constructor(disk: Disk, root: string) {
    this.#disk = disk;
    this.#root = root;
  }

  /**
   * Makes this release's format durable as the directory's, and says whether that changed it. One digit is
   * overwritten in place: that cannot tear, needs no free space, and may be done by several threads at once.
   */
  raise(): boolean {
    if (this.#isRaised) return false;
    const path = join(this.#root, FORMAT_FILE);
    try {
      const file = this.#disk.open(path, 'write');
      try {
        const bytes = readRange(file, 0, file.size());
        const wasOlder = parseFormat(bytes, this.#root) < FORMAT_VERSION;
        // Also if it is there already: whoever wrote it may have been killed, or failed to sync it.
        writeFully(file, Buffer.from(String(FORMAT_VERSION)), 0, 1, bytes.findIndex(isVisible));
        file.syncNow();
        this.#isRaised = true;
        return wasOlder;
      } finally {
        file.close();
      }
    } catch (error) {
      throw diskError(error, `record format ${FORMAT_VERSION} in`, path);
    }
  }
}
