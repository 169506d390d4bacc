import { gapCountOf } from '../log/archive-ledger.js';
import type { LogStore } from '../log/log-store.js';
import { plainBytes, unpackRecord } from '../log/packed-record.js';
import { producerTimes } from '../log/producer-times.js';
import { recordsIn } from '../log/record-headers.js';
import type { Scheduler } from '../ring/scheduler.js';
import type { Fetched, FetchRequest, GapsRequest } from '../shards/worker/archive-link.js';
import { ArchiveError } from './errors.js';
import { blobsOf, partsOf, type ReadBlob } from './segment-copy.js';
import type { Vault } from './vault.js';

/** What a cached blob costs besides its bytes. */
const ENTRY_BYTES = 256;

/** Answers polls for archived offsets. It writes nothing to disk, so a kill or a full disk cannot trouble it. */
export class Fetcher {
  fetchedBytes = 0;
  readonly #vault: Vault;
  readonly #store: LogStore;
  readonly #scheduler: Scheduler;
  readonly #maxCachedBytes: number;
  readonly #timeoutMs: number;
  /** By digest, least recently used first. */
  readonly #cache = new Map<string, Buffer>();
  #cachedBytes = 0;

  constructor(
    vault: Vault,
    store: LogStore,
    scheduler: Scheduler,
    maxCachedBytes: number,
    timeoutMs: number,
  ) {
    this.#vault = vault;
    this.#store = store;
    this.#scheduler = scheduler;
    this.#maxCachedBytes = maxCachedBytes;
    this.#timeoutMs = timeoutMs;
  }

  get cachedBytes(): number {
    return this.#cachedBytes;
  }

  fetch(request: FetchRequest, home: string | undefined): Promise<Fetched> {
    return this.#inTime(request.askedAtMs, (signal) => this.#gather(request, home, signal));
  }

  /** It needs only the part that holds the offset. */
  gapsBefore(
    { partition, segment, offset, askedAtMs }: GapsRequest,
    home: string | undefined,
  ): Promise<number> {
    return this.#inTime(askedAtMs, async (signal) => {
      const read = this.#cached(blobsOf({ vault: this.#vault, home, partition }, segment, signal));
      const parts = await partsOf(segment, read);
      let count = gapCountOf(parts.filter(({ nextOffset }) => nextOffset <= offset));
      const part = parts.find(({ nextOffset }) => nextOffset > offset);
      if (!part?.gapCount) return count;
      const records = await read(part.digest, part.sizeBytes);
      for (const { at, endAt, firstOffset, nextOffset, messageCount } of recordsIn(records)) {
        if (firstOffset >= offset) break;
        const gapCount = nextOffset - firstOffset - messageCount;
        if (nextOffset <= offset || gapCount === 0) count += gapCount;
        else count += offset - firstOffset - this.#countBelow(records.subarray(at, endAt), offset);
      }
      return count;
    });
  }

  #countBelow(record: Buffer, offset: number): number {
    const kernel = this.#store.borrowKernel();
    try {
      let at = kernel.reserve(record.length);
      kernel.bytes.set(record, at);
      at = kernel.reserve(plainBytes(kernel, at));
      unpackRecord(record, kernel, at, this.#store.keyring, this.#vault.store.name);
      let count = 0;
      for (const message of producerTimes(kernel.view, at)) if (message.offset < offset) count += 1;
      return count;
    } finally {
      this.#store.returnKernel(kernel);
    }
  }

  async #inTime<Result>(askedAtMs: number, work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    const scheduler = this.#scheduler;
    const controller = new AbortController();
    // A timer of its own, as a directory on a network that has gone does not hear the signal.
    const late = new Promise<never>((_, reject) => {
      const failure = new ArchiveError('UNAVAILABLE', `${this.#vault.store.name} did not answer in time.`);
      controller.signal.addEventListener('abort', () => scheduler.setImmediate(() => reject(failure)));
    });
    const timer = scheduler.setTimeout(
      () => controller.abort(),
      Math.max(1, askedAtMs + this.#timeoutMs - (scheduler.originMs + scheduler.nowMs())),
    );
    try {
      return await Promise.race([work(controller.signal), late]);
    } finally {
      scheduler.clearTimeout(timer);
    }
  }

  async #gather(request: FetchRequest, home: string | undefined, signal: AbortSignal): Promise<Fetched> {
    const records: Buffer[] = [];
    let offset = Math.max(request.offset, request.segments.at(-1)?.nextOffset ?? 0);
    let nextOffset = 0;
    let totalBytes = 0;
    let count = 0;
    try {
      gathering: for await (const part of this.#parts(request, home, signal)) {
        for (const record of recordsIn(part)) {
          const bytes = record.endAt - record.at;
          if (records.length === 0) {
            if (
              record.isSetAside ||
              record.messageCount === 0 ||
              record.nextOffset <= request.offset ||
              record.timestamp < request.timestamp
            )
              continue;
            offset = Math.max(request.offset, record.firstOffset);
          } else if (
            record.isSetAside ||
            record.firstOffset !== nextOffset ||
            totalBytes + bytes > request.maxBytes
          ) {
            break gathering;
          }
          records.push(part.subarray(record.at, record.endAt));
          nextOffset = record.nextOffset;
          totalBytes += bytes;
          // Of a record with gaps, as many as there are offsets before the start may lie there.
          count += Math.max(0, record.messageCount - Math.max(0, offset - record.firstOffset));
          if (count >= request.count) break gathering;
        }
      }
    } catch (error) {
      // The reply ends in front of the fault, and the next poll meets it.
      if (records.length === 0) throw error;
    }
    return { offset, records: Buffer.concat(records, totalBytes) };
  }

  async *#parts(
    { partition, segments, offset, timestamp }: FetchRequest,
    home: string | undefined,
    signal: AbortSignal,
  ) {
    for (const segment of segments) {
      const read = this.#cached(blobsOf({ vault: this.#vault, home, partition }, segment, signal));
      for (const { nextOffset, lastTimestamp, digest, sizeBytes } of await partsOf(segment, read)) {
        if (nextOffset > offset && lastTimestamp >= timestamp) yield await read(digest, sizeBytes);
      }
    }
  }

  #cached(read: ReadBlob): ReadBlob {
    return async (digest, maxBytes) => {
      let bytes = this.#cache.get(digest);
      if (bytes === undefined) {
        bytes = await read(digest, maxBytes);
        this.fetchedBytes += bytes.length;
      }
      if (!this.#cache.delete(digest)) this.#cachedBytes += bytes.length + ENTRY_BYTES;
      this.#cache.set(digest, bytes);
      for (const [oldest, { length }] of this.#cache) {
        if (this.#cachedBytes <= this.#maxCachedBytes) break;
        this.#cache.delete(oldest);
        this.#cachedBytes -= length + ENTRY_BYTES;
      }
      return bytes;
    };
  }
}
