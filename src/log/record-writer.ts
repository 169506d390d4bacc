import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import type { DiskFile } from './disk.js';
import { writeFully } from './files.js';

/** Larger writes make Linux draw large, cold pages, which costs more than the calls that they save. */
const MAX_WRITE_BYTES = 256 * 1024;
const MAX_WRITE_PIECES = 1024;

export function recordBytes(kernel: Kernel, recordAt: number): number {
  return kernel.view.getUint32(recordAt + RecordHeader.recordBytesAt, true);
}

/** Writes records one after another from `position`, in as few calls as is cheap. */
export function writeRecords(
  file: DiskFile,
  kernel: Kernel,
  records: readonly number[],
  position: number,
): void {
  let next = position;
  for (let first = 0; first < records.length; ) {
    let bytes = recordBytes(kernel, records[first] as number);
    let end = first + 1;
    for (; end < records.length && end - first < MAX_WRITE_PIECES; end++) {
      const more = recordBytes(kernel, records[end] as number);
      if (bytes + more > MAX_WRITE_BYTES) break;
      bytes += more;
    }
    if (end === first + 1) writeOne(file, kernel.bytes, records[first] as number, bytes, next);
    else writeSeveral(file, kernel, records.slice(first, end), next);
    next += bytes;
    first = end;
  }
}

function writeOne(file: DiskFile, source: Uint8Array, at: number, bytes: number, position: number): void {
  for (let done = 0; done < bytes; done += MAX_WRITE_BYTES) {
    writeFully(file, source, at + done, Math.min(MAX_WRITE_BYTES, bytes - done), position + done);
  }
}

function writeSeveral(file: DiskFile, kernel: Kernel, records: readonly number[], position: number): void {
  const { buffer } = kernel.bytes;
  const pieces = records.map((at) => new Uint8Array(buffer, at, recordBytes(kernel, at)));
  const writtenEnd = position + file.writeAll(pieces, position);
  let end = position;
  for (const piece of pieces) {
    end += piece.length;
    const missing = Math.min(piece.length, end - writtenEnd);
    if (missing > 0) writeFully(file, piece, piece.length - missing, missing, end - missing);
  }
}
