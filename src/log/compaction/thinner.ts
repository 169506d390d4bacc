import { readU64 } from '../../base/integers.js';
import { RecordHeader, RecordHeaderV2, Verdict } from '../../kernel/layouts.js';
import { PrivateKernel } from '../../kernel/private-kernel.js';
import {
  isControlRecord,
  recordCount,
  recordHeaderBytes,
  recordSpan,
  writeGapRecord,
} from '../../kernel/records.js';
import { packRecords, recordAt } from '../packed-record.js';
import { SET_ASIDE_FLAG } from '../record-walk.js';
import { recordBytes } from '../record-writer.js';
import type { SpoolReader } from './spill.js';
import type { Workspace } from './workspace.js';

const WRITE_BYTES = 256 * 1024;
const MAX_GAP_SPAN = 2 ** 31 - 1;
/** A record that stands in for lost messages needs a body, but not the damaged one. */
const STAND_IN_BODY_BYTES = 8;
/** Above every verdict. */
const NOTHING = Verdict.inFirstBucket;

export interface RemovalRule {
  /** A message that was stamped later stays, in microseconds, */
  readonly removableUpTo: number;
  /** unless it lies below this. A clock that once ran ahead leaves stamps that would not come of age. */
  readonly oldBelow: number;
  readonly dropsTombstonesBelow: number;
}

export function isYoung(rule: RemovalRule, timestamp: number, nextOffset: number): boolean {
  return timestamp > rule.removableUpTo && nextOffset > rule.oldBelow;
}

/** The lowest verdict for which a message of this record goes. */
export function thresholdOf(rule: RemovalRule, timestamp: number, nextOffset: number): number {
  if (isYoung(rule, timestamp, nextOffset)) return NOTHING;
  return nextOffset <= rule.dropsTombstonesBelow ? Verdict.lastTombstone : Verdict.superseded;
}

let packing: PrivateKernel | undefined;

/** Turns consecutive records into those of a new file, which cover the same offsets without the messages that go. */
export class Thinner {
  removedCount = 0;
  /** Of those, the tombstones that nothing had superseded. */
  expiredCount = 0;
  /** None of those lay at or above it. */
  expiredBelow = 0;
  /** Without any, every message stays. */
  verdicts: SpoolReader | undefined;
  readonly #work: Workspace;
  readonly #rule: RemovalRule;
  readonly #write: (bytes: Buffer) => void;
  readonly #gap = { firstOffset: 0, span: 0, timestamp: 0 };
  #gapEpoch = 0;
  #fates = new Uint8Array(1024);
  #position = 0;
  #unwrittenBytes = 0;

  /** The bytes given to `write` last until it returns. */
  constructor(
    work: Workspace,
    verdicts: SpoolReader | undefined,
    rule: RemovalRule,
    write: (bytes: Buffer) => void,
  ) {
    this.#work = work;
    this.verdicts = verdicts;
    this.#rule = rule;
    this.#write = write;
  }

  /** Takes a verified record as it is stored. Of one that was set aside, the header is enough. */
  add(record: Buffer): void {
    const { kernel } = this.#work;
    // An open gap has its room in front.
    const at = this.#endAt + (this.#gap.span > 0 ? RecordHeaderV2.sizeBytes : 0);
    this.#work.place(record, at);
    const { view } = kernel;
    if (view.getUint16(at + RecordHeader.flagsAt, true) === SET_ASIDE_FLAG) {
      this.#keepStandIn(at);
      return;
    }
    const count = recordCount(view, at);
    const firstOffset = readU64(view, at + RecordHeader.firstOffsetAt);
    const timestamp = readU64(view, at + RecordHeader.timestampAt);
    const span = recordSpan(view, at);
    const removedCount = this.#judge(count, firstOffset + span, timestamp);
    if (removedCount === count && !isControlRecord(view, at)) {
      const epoch = view.getUint32(at + RecordHeader.leaderEpochAt, true);
      this.#widenGap(firstOffset, span, timestamp, epoch);
      return;
    }
    if (removedCount > 0) this.#thin(record, at, count);
    this.#keep(at);
  }

  /** Ends a file. Later records start another. */
  end(): void {
    this.#closeGap();
    this.#flush();
    this.#position = 0;
  }

  get #endAt(): number {
    return this.#work.kernel.recordsAt + this.#unwrittenBytes;
  }

  /** Notes which of the record's messages go, and returns how many. */
  #judge(count: number, nextOffset: number, timestamp: number): number {
    const { verdicts } = this;
    if (verdicts === undefined) return 0;
    if (this.#fates.length < count) this.#fates = new Uint8Array(count);
    const fates = this.#fates;
    const threshold = thresholdOf(this.#rule, timestamp, nextOffset);
    let removedCount = 0;
    for (let index = 0; index < count; index++) {
      const verdict = verdicts.nextByte();
      const fate = verdict >= threshold ? 1 : 0;
      fates[index] = fate;
      removedCount += fate;
      if (fate === 0 || verdict !== Verdict.lastTombstone) continue;
      this.expiredCount += 1;
      this.expiredBelow = nextOffset;
    }
    this.removedCount += removedCount;
    return removedCount;
  }

  #thin(record: Buffer, at: number, count: number): void {
    const { kernel, options } = this.#work;
    // As it was, whatever the topic does now, or a run could outgrow its file and the disk.
    const compresses = this.#work.unpack(record, at);
    kernel.dropFrames(at, this.#fates.subarray(0, count));
    if (!compresses && !options.keyring.encrypts) return;
    const target = packing ?? new PrivateKernel();
    const [packedAt] = packRecords(kernel, [at], target, options.keyring, compresses);
    this.#work.place(recordAt(target, packedAt as number), at);
    packing = target.bytes.length <= 16 * WRITE_BYTES ? target : undefined;
  }

  #keepStandIn(at: number): void {
    const { kernel } = this.#work;
    const bodyAt = at + recordHeaderBytes(kernel.view, at);
    kernel.reach(bodyAt + STAND_IN_BODY_BYTES);
    kernel.bytes.fill(0, bodyAt, bodyAt + STAND_IN_BODY_BYTES);
    kernel.view.setUint32(at + RecordHeader.recordBytesAt, bodyAt + STAND_IN_BODY_BYTES - at, true);
    this.#keep(at);
  }

  #keep(at: number): void {
    this.#closeGap();
    this.#seal(at);
    if (this.#unwrittenBytes >= WRITE_BYTES) this.#flush();
  }

  #widenGap(firstOffset: number, span: number, timestamp: number, epoch: number): void {
    const gap = this.#gap;
    if (gap.span + span > MAX_GAP_SPAN) this.#closeGap();
    if (gap.span === 0) gap.firstOffset = firstOffset;
    gap.span += span;
    gap.timestamp = timestamp;
    this.#gapEpoch = epoch;
  }

  #closeGap(): void {
    if (this.#gap.span === 0) return;
    const { kernel } = this.#work;
    const at = this.#endAt;
    kernel.reach(at + RecordHeaderV2.sizeBytes);
    writeGapRecord(kernel.view, at, this.#gap);
    kernel.view.setUint32(at + RecordHeader.leaderEpochAt, this.#gapEpoch, true);
    this.#gap.span = 0;
    this.#seal(at);
  }

  #seal(at: number): void {
    const { kernel } = this.#work;
    const bytes = recordBytes(kernel, at);
    kernel.view.setUint32(at + RecordHeader.positionAt, this.#position, true);
    kernel.view.setUint32(at + RecordHeader.syncedBytesAt, 0, true);
    kernel.sealHeader(at);
    this.#position += bytes;
    this.#unwrittenBytes += bytes;
  }

  #flush(): void {
    const { kernel } = this.#work;
    if (this.#unwrittenBytes > 0) this.#write(kernel.bytes.subarray(kernel.recordsAt, this.#endAt));
    this.#unwrittenBytes = 0;
  }
}
