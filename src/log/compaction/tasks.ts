/** The two kinds of work that compaction does away from the shard. They and their results can be cloned. */
import { Verdict } from '../../kernel/layouts.js';
import { recordCount, recordHeaderBytes, recordSpan } from '../../kernel/records.js';
import type { DiskFile } from '../disk.js';
import { diskError, LogError } from '../errors.js';
import { writeFully } from '../files.js';
import type { LogStore } from '../log-store.js';
import { recordAt } from '../packed-record.js';
import { type WalkStep, walkRecords } from '../record-walk.js';
import { Marker } from './marker.js';
import { type Spool, type SpoolReader, SpoolWriter } from './spill.js';
import { isYoung, type RemovalRule, Thinner, thresholdOf } from './thinner.js';
import { type Steps, Workspace, type WorkspaceOptions } from './workspace.js';

const STEP_BYTES = 256 * 1024;
/** A producer's sync may have to wait for ours, so ours never has much to write. */
const SYNC_BYTES = 2 << 20;
/** Only a guess at how many keys there are. */
const BYTES_FOR_A_MESSAGE = 32;

export interface SegmentFile {
  readonly path: string;
  readonly firstOffset: number;
  readonly nextOffset: number;
  readonly sizeBytes: number;
}

interface CommonTask extends Omit<WorkspaceOptions, 'disk' | 'keyring'> {
  readonly rule: RemovalRule;
}

/** Finds what can go from consecutive sealed segments. */
export interface MarkTask extends CommonTask {
  readonly kind: 'mark';
  readonly segments: readonly SegmentFile[];
}

/** Writes one file in place of consecutive segments that have been marked. */
export interface RewriteTask extends CommonTask {
  readonly kind: 'rewrite';
  readonly segments: readonly (SegmentFile & Pick<Marked, 'verdicts'>)[];
  readonly path: string;
}

export interface Marked {
  readonly messageCount: number;
  readonly removableCount: number;
  /** Those that nothing supersedes, and that stay for now. */
  readonly tombstoneCount: number;
  /** In the spill file. Undefined if nothing in the segment can go. */
  readonly verdicts: Spool | undefined;
  readonly firstTimestamp: number;
  readonly lastTimestamp: number;
  /** Its first record that is too young to lose messages. */
  readonly young: { readonly offset: number; readonly timestamp: number } | undefined;
  /** Why it could not be read to its end. It must then stay as it is, and so must every later tombstone. */
  readonly fault: string | undefined;
}

export type Rewritten = Pick<Thinner, 'removedCount' | 'expiredCount' | 'expiredBelow'> & {
  readonly writtenBytes: number;
};
export type Task = MarkTask | RewriteTask;
export type ResultOf<Kind extends Task> = Kind extends MarkTask ? Marked[] : Rewritten;

/** Every failure is a `LogError`. */
export function* taskSteps(store: LogStore, task: Task): Steps<ResultOf<Task>> {
  const work = new Workspace({ ...task, disk: store.disk, keyring: store.keyring });
  try {
    return yield* task.kind === 'mark' ? mark(store, work, task) : rewrite(store, work, task);
  } catch (error) {
    throw diskError(error, 'compact the segments from', task.segments[0]?.path ?? task.spillPath);
  } finally {
    work.close();
  }
}

/** Visits each record that is good or set aside, and throws at damage. */
function* readSegment(store: LogStore, segment: SegmentFile, visit: (step: WalkStep) => void): Steps {
  const { path, firstOffset: offset, sizeBytes: endPosition } = segment;
  const damaged = (position: number) =>
    new LogError('DAMAGED', `${path} is damaged at byte ${position}.`, { file: path, position });
  const file = store.disk.open(path, 'read');
  try {
    let pausesAt = STEP_BYTES;
    let nextOffset = offset;
    for (const step of walkRecords(store, file, { position: 0, offset, endPosition, headersOnly: false })) {
      if (step.state === 'damaged') throw damaged(step.position);
      nextOffset += recordSpan(step.kernel.view, step.at);
      visit(step);
      if (step.position < pausesAt) continue;
      pausesAt = step.position + STEP_BYTES;
      yield;
    }
    if (nextOffset !== segment.nextOffset) throw damaged(endPosition);
  } finally {
    file.close();
  }
  yield;
}

/** What reading a segment tells, before the verdicts are known. */
class Survey {
  /** How many of its messages have each threshold. Thresholds never fall from one record to the next. */
  readonly runs: { readonly threshold: number; count: number }[] = [];
  firstTimestamp = 0;
  lastTimestamp = 0;
  young: Marked['young'];
  fault: string | undefined;

  note({ kernel, at, firstOffset, timestamp }: WalkStep, rule: RemovalRule): void {
    const nextOffset = firstOffset + recordSpan(kernel.view, at);
    const threshold = thresholdOf(rule, timestamp, nextOffset);
    const count = recordCount(kernel.view, at);
    const run = this.runs.at(-1);
    if (run?.threshold === threshold) run.count += count;
    else this.runs.push({ threshold, count });
    this.firstTimestamp ||= timestamp;
    this.lastTimestamp = timestamp;
    if (isYoung(rule, timestamp, nextOffset)) this.young ??= { offset: firstOffset, timestamp };
  }
}

function* mark(store: LogStore, work: Workspace, { segments, rule }: MarkTask): Steps<Marked[]> {
  const sizeBytes = segments.reduce((sum, segment) => sum + segment.sizeBytes, 0);
  const marker = new Marker(work, sizeBytes / BYTES_FOR_A_MESSAGE);
  const surveys: Survey[] = [];
  for (const segment of segments) {
    const survey = new Survey();
    surveys.push(survey);
    try {
      yield* readSegment(store, segment, (step) => {
        if (step.state !== 'good') return;
        marker.add(recordAt(step.kernel, step.at));
        survey.note(step, rule);
      });
    } catch (error) {
      const isUnreadable = error instanceof LogError && ['DAMAGED', 'WRONG_KEY'].includes(error.code);
      if (!isUnreadable && store.disk.sizeOf(segment.path) !== undefined) throw error;
      // A segment that retention took meanwhile ends here too, but only if it never opened.
      if (!isUnreadable && survey.runs.length > 0) throw error;
      survey.fault = diskError(error, 'read', segment.path).message;
    }
  }
  const verdicts = work.spill.read(yield* marker.finish());
  const marked: Marked[] = [];
  for (const survey of surveys) marked.push(yield* tally(work, survey, verdicts));
  return marked;
}

/** Takes one segment's verdicts, and leaves them in the spill file if they are needed. */
function* tally({ spill }: Workspace, { runs, ...survey }: Survey, verdicts: SpoolReader): Steps<Marked> {
  const spool = new SpoolWriter(spill);
  const block = new Uint8Array(spill.blockBytes);
  const counts = { messageCount: 0, removableCount: 0, tombstoneCount: 0 };
  for (const { threshold, count } of runs) {
    for (let left = count; left > 0; left -= block.length) {
      const part = block.subarray(0, Math.min(left, block.length));
      for (let at = 0; at < part.length; at++) {
        const verdict = verdicts.nextByte();
        part[at] = verdict;
        if (verdict >= threshold) counts.removableCount += 1;
        else if (verdict === Verdict.lastTombstone) counts.tombstoneCount += 1;
      }
      spool.write(part);
      yield;
    }
    counts.messageCount += count;
  }
  return { ...survey, ...counts, verdicts: counts.removableCount > 0 ? spool.flush() : undefined };
}

function* rewrite(store: LogStore, work: Workspace, { segments, rule, path }: RewriteTask): Steps<Rewritten> {
  const file = store.disk.open(path, 'create');
  try {
    file.truncate(0);
    const thinner = new Thinner(work, undefined, rule, pacedWriter(file));
    for (const segment of segments) {
      thinner.verdicts = segment.verdicts && work.spill.read(segment.verdicts);
      yield* readSegment(store, segment, ({ state, kernel, at }) =>
        thinner.add(
          state === 'good'
            ? recordAt(kernel, at)
            : kernel.bytes.subarray(at, at + recordHeaderBytes(kernel.view, at)),
        ),
      );
    }
    thinner.end();
    // On this handle, as the system tells a later one nothing of a write-back that failed before it was opened.
    file.syncNow();
    const { removedCount, expiredCount, expiredBelow } = thinner;
    return { removedCount, expiredCount, expiredBelow, writtenBytes: file.size() };
  } finally {
    file.close();
  }
}

function pacedWriter(file: DiskFile): (bytes: Buffer) => void {
  let position = 0;
  let syncedBytes = 0;
  return (bytes) => {
    writeFully(file, bytes, 0, bytes.length, position);
    position += bytes.length;
    if (position - syncedBytes < SYNC_BYTES) return;
    file.syncNow();
    syncedBytes = position;
  };
}
