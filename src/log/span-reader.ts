import { BoundedMap } from '../base/bounded-map.js';
import { readU64 } from '../base/integers.js';
import type { Kernel } from '../kernel/kernel.js';
import { RecordHeader } from '../kernel/layouts.js';
import type { Report } from './disk.js';
import { diskError, LogError } from './errors.js';
import { readFully } from './files.js';
import type { Damage } from './mending.js';
import { verifyStored } from './packed-record.js';
import { headerBelongsAt } from './record-walk.js';
import { recordBytes } from './record-writer.js';
import type { Segment, Span } from './segment.js';

const MAX_REMEMBERED_DAMAGE = 1024;

export interface RecordRun {
  readonly startAt: number;
  readonly endAt: number;
}

/** What the file lacks reads as zeros, so that older bytes in `target` are never taken for records. */
export function readSpan({ segment, position, bytes }: Span, target: Uint8Array, at: number): void {
  checkPresent(segment);
  try {
    target.fill(0, at + readFully(segment.file, target, at, bytes, position), at + bytes);
  } catch (error) {
    throw diskError(error, 'read', segment.file.path);
  }
}

export async function readSpanInBackground(span: Span, target: Uint8Array, at: number): Promise<void> {
  const { segment } = span;
  checkPresent(segment);
  const read = fillInBackground(span, target, at);
  segment.reads ??= new Set();
  segment.reads.add(read);
  try {
    await read;
  } catch (error) {
    throw diskError(error, 'read', segment.file.path);
  } finally {
    segment.reads.delete(read);
  }
}

async function fillInBackground(
  { segment, position, bytes }: Span,
  target: Uint8Array,
  at: number,
): Promise<void> {
  let done = 0;
  while (done < bytes) {
    const read = await segment.file.readInBackground(target, at + done, bytes - done, position + done);
    if (read === 0) break;
    done += read;
  }
  target.fill(0, at + done, at + bytes);
}

function checkPresent({ isRemoved, file }: Segment): void {
  if (isRemoved) throw new LogError('CLOSED', `${file.path} is closed or removed.`, { file: file.path });
}

/** Verifies spans that have been read, and reports each damaged place once. */
export class SpanChecker {
  /** Hears of it each time. */
  onDamage: ((damage: Damage) => void) | undefined;
  readonly #report: Report;
  #reported: BoundedMap<number, true> | undefined;

  constructor(report: Report) {
    this.#report = report;
  }

  check(kernel: Kernel, span: Span, at: number, offset: number): RecordRun {
    const spanEndAt = at + span.bytes;
    const origin = at - span.position;
    let badAt = at;
    let badOffset = span.firstOffset;
    // Headers carry their position, so the walk finds its way past damage in front of the wanted record.
    for (let startAt = at; startAt + RecordHeader.sizeBytes <= spanEndAt; ) {
      if (!headerBelongsAt(kernel, startAt, startAt - origin)) {
        startAt += 1;
        continue;
      }
      const firstOffset = readU64(kernel.view, startAt + RecordHeader.firstOffsetAt);
      if (firstOffset > offset) break;
      const nextOffset = firstOffset + kernel.view.getUint32(startAt + RecordHeader.spanAt, true);
      if (nextOffset > offset) {
        const endAt = endOfVerified(kernel, origin, startAt, spanEndAt, firstOffset);
        if (endAt > startAt) return { startAt, endAt };
        badAt = startAt;
        badOffset = firstOffset;
        break;
      }
      startAt += recordBytes(kernel, startAt);
      badAt = startAt;
      badOffset = nextOffset;
    }
    throw this.#explain(span.segment, badAt - origin, badOffset, offset);
  }

  /** Reports the damage unless that has been done, and returns its error. */
  damage(segment: Segment, position: number, offset: number, nextGoodOffset: number): LogError {
    const file = segment.file.path;
    const details = { file, position, offset, nextGoodOffset };
    const message = `${file} is damaged at byte ${position}: offsets ${offset} to ${nextGoodOffset - 1} cannot be read.`;
    this.#reported ??= new BoundedMap(MAX_REMEMBERED_DAMAGE);
    if (!this.#reported.get(offset)) {
      this.#reported.set(offset, true);
      this.#report('error', message, details);
    }
    this.onDamage?.(details);
    return new LogError('DAMAGED', message, details);
  }

  #explain(segment: Segment, position: number, firstBad: number, wanted: number): LogError {
    const file = segment.file.path;
    let nextGoodOffset = segment.nextOffset;
    try {
      for (const step of segment.isRemoved ? [] : segment.walk(position, firstBad, false)) {
        const end = step.firstOffset + step.span;
        if (end <= wanted || step.state === 'damaged') continue;
        if (step.firstOffset > wanted) {
          nextGoodOffset = step.firstOffset;
          break;
        }
        if (step.state === 'good') {
          return new LogError('IO', `Two reads of ${file} at byte ${step.position} differed.`, { file });
        }
        const message = `Offsets ${step.firstOffset} to ${end - 1} of ${file} were damaged, and a repair set them aside.`;
        const details = {
          file,
          position,
          offset: step.firstOffset,
          nextGoodOffset: end,
          isSetAside: true,
        };
        return new LogError('DAMAGED', message, details);
      }
    } catch (error) {
      return diskError(error, 'read', file);
    }
    return this.damage(segment, position, firstBad, nextGoodOffset);
  }
}

function endOfVerified(
  kernel: Kernel,
  origin: number,
  startAt: number,
  limitAt: number,
  offset: number,
): number {
  const { view } = kernel;
  let at = startAt;
  for (let next = offset; at + RecordHeader.sizeBytes <= limitAt; ) {
    const endAt = at + recordBytes(kernel, at);
    const isGood =
      endAt <= limitAt &&
      view.getUint32(at + RecordHeader.positionAt, true) === at - origin &&
      readU64(view, at + RecordHeader.firstOffsetAt) === next &&
      verifyStored(kernel, at);
    if (!isGood) break;
    next += view.getUint32(at + RecordHeader.spanAt, true);
    at = endAt;
  }
  return at;
}
