/**
 * Finds the messages that a later one with the same key supersedes, in bounded memory and linear time.
 *
 * Keys go into a table until it is full. Those that it then lacks are dealt by hash among buckets, and each bucket
 * is a smaller case of the same problem. Every message leaves a route, which says where its verdict will be found.
 */
import { KeyRouting, Verdict } from '../../kernel/layouts.js';
import { framesOf, recordCount } from '../../kernel/records.js';
import { recordBytes } from '../record-writer.js';
import { type Spool, type SpoolReader, SpoolWriter } from './spill.js';
import type { Steps, Workspace } from './workspace.js';

/** The shortest entry of a list of keys: its length, and one byte. */
const MIN_ENTRY_BYTES = 5;

/** One filling of the table. */
class Level {
  readonly #work: Workspace;
  readonly #depth: number;
  readonly #routes: SpoolWriter;
  readonly #buckets = new Map<number, SpoolWriter>();

  constructor(work: Workspace, depth: number, maxKeyCount: number) {
    const { seed = 0, hashBits = 32 } = work.options;
    this.#work = work;
    this.#depth = depth;
    this.#routes = new SpoolWriter(work.spill);
    work.kernel.clearTable(maxKeyCount, seed + depth, hashBits);
  }

  /** Takes the keys that the kernel has listed. */
  route(): void {
    const { kernel, spill } = this.#work;
    this.#routes.write(kernel.routeKeys());
    for (let index = 0; index < KeyRouting.bucketCount; index++) {
      const keys = kernel.bucket(index);
      if (keys === undefined) continue;
      const bucket = this.#buckets.get(index) ?? new SpoolWriter(spill);
      this.#buckets.set(index, bucket);
      bucket.write(keys);
    }
  }

  /** A verdict for each key that it took, in order. */
  *verdicts(): Steps<Spool> {
    const { kernel, spill } = this.#work;
    // The buckets need the table, so its own answers are drawn first.
    const settled = new SpoolWriter(spill);
    for (const routes of spill.chunks(this.#routes)) {
      this.#write(settled, kernel.settleRoutes(routes));
      yield;
    }
    if (this.#buckets.size === 0) return settled;

    const readers: SpoolReader[] = [];
    for (const [index, bucket] of this.#buckets) {
      const level = new Level(this.#work, this.#depth + 1, bucket.sizeBytes / MIN_ENTRY_BYTES);
      for (const keys of spill.chunks(bucket)) {
        if (!kernel.addToList(keys)) {
          level.route();
          kernel.addToList(keys);
          yield;
        }
      }
      level.route();
      this.#buckets.delete(index);
      readers[index] = spill.read(yield* level.verdicts());
    }

    const merged = new SpoolWriter(spill);
    for (const verdicts of spill.chunks(settled)) {
      fillIn(verdicts, readers);
      merged.write(verdicts);
      yield;
    }
    return merged;
  }

  /** A reader holds a chunk, and there is one reader for each bucket. */
  #write(spool: SpoolWriter, verdicts: Uint8Array): void {
    const { blockBytes } = this.#work.spill;
    for (let at = 0; at < verdicts.length; at += blockBytes)
      spool.write(verdicts.subarray(at, at + blockBytes));
  }
}

function fillIn(verdicts: Uint8Array, readers: readonly SpoolReader[]): void {
  for (let at = 0; at < verdicts.length; at++) {
    const bucket = (verdicts[at] as number) - Verdict.inFirstBucket;
    if (bucket >= 0) verdicts[at] = (readers[bucket] as SpoolReader).nextByte();
  }
}

export class Marker {
  readonly #work: Workspace;
  readonly #level: Level;

  /** A low `expectedKeyCount` costs time, and a high one memory up to the workspace's bound. */
  constructor(work: Workspace, expectedKeyCount = Infinity) {
    this.#work = work;
    this.#level = new Level(work, 0, expectedKeyCount);
  }

  /** Takes verified records as they are stored, oldest first. One that cannot be unpacked throws, and counts as none. */
  add(record: Buffer): void {
    const { kernel } = this.#work;
    const at = kernel.recordsAt;
    this.#work.place(record, at);
    if (recordCount(kernel.view, at) === 0) return;
    this.#work.unpack(record, at);
    const endAt = at + recordBytes(kernel, at);
    let frameAt = kernel.listKeys(at, framesOf(kernel.view, at));
    while (frameAt < endAt) {
      this.#level.route();
      frameAt = kernel.listKeys(at, frameAt);
    }
  }

  /** A `Verdict` byte for each message, in order. */
  finish(): Steps<Spool> {
    this.#level.route();
    return this.#level.verdicts();
  }
}
