import { BatchedFrame, FrameFormat } from '../kernel/layouts.js';
import type { FetchSection, InTopic } from '../protocol/commands.js';
import { lostUpTo, type PartitionPosition } from '../protocol/epochs.js';
import { BrokerError, isPassing } from '../protocol/errors.js';
import { NO_CONTEXT } from '../protocol/records.js';
import { type Bookmark, eventId, type Position } from './event-json.js';
import type { Exchange } from './exchange.js';
import { asConsumer, conversionBytes, copySection } from './reading.js';

/** Each event's id names them all. */
const MAX_PARTITIONS = 256;
const READ_COUNT = 256;
const READ_BYTES = 256 * 1024;
/** What the ids of one read may add up to, were all its messages as small as can be. */
const MAX_ID_BYTES = 2 * 1024 * 1024;
/** Also how long a new partition may go unnoticed. */
const WAIT_MS = 2000;

/** Where a stream begins in the partitions that exist by then. */
export type Start = 'start' | 'end' | Position;

/** A reader of one topic, whose messages and jumps become server-sent events. */
export class Follower {
  readonly #position: Position = new Map();
  readonly #incarnations = new Map<number, number>();
  /** In a cluster, the leaders' epochs that the bookmarks were last checked in. */
  readonly #leaderEpochs = new Map<number, number>();
  readonly #exchange: Exchange;
  readonly #topic: InTopic;
  readonly #onlyPartitionId: number | undefined;

  constructor(exchange: Exchange, { stream, topic }: InTopic, onlyPartitionId: number | undefined) {
    this.#exchange = exchange;
    this.#topic = { stream, topic };
    this.#onlyPartitionId = onlyPartitionId;
  }

  /** The stream's first text. An id without data is no event, but a client that reconnects resumes from it. */
  async begin(start: Start): Promise<string> {
    const found = await this.#locate(start instanceof Map ? start : new Map());
    for (const { partitionId, epochs, firstOffset, nextOffset } of found) {
      const fresh = start === 'end' ? nextOffset : start === 'start' ? firstOffset : 0;
      const resumed = start instanceof Map ? start.get(partitionId) : undefined;
      if (resumed?.epochs.length === 0 && resumed.offset > nextOffset) {
        const message = `Partition ${partitionId} ends at ${nextOffset}, before the last event's ${resumed.offset}, and that id names no epoch to go back to.`;
        throw new BrokerError('invalidOffset', message);
      }
      // Until its jump is told, a partition keeps the epoch that the client gave, or an id would hide the jump.
      this.#position.set(
        partitionId,
        resumed?.epochs.length ? resumed : { offset: resumed?.offset ?? fresh, epochs },
      );
    }
    return `id: ${eventId(this.#position)}\n\n${this.#adopt(found)}${start instanceof Map ? this.#missedDeletions(found, start) : ''}`;
  }

  /** Compaction has dropped tombstones that a returning reader has not seen, and it may hold what they deleted. */
  #missedDeletions(found: readonly PartitionPosition[], resumed: Position): string {
    let events = '';
    for (const { partitionId, tombstoneHorizon = 0 } of found) {
      const { offset = 0 } = resumed.get(partitionId) ?? {};
      if (offset > 0 && offset < tombstoneHorizon)
        events += this.#notice('compacted', partitionId, offset, tombstoneHorizon);
    }
    return events;
  }

  /** Waits for messages. Empty if none came in time, or if there was no room for them. */
  async nextEvents(): Promise<Uint8Array | string> {
    const { share, api, signal } = this.#exchange;
    const idBytes = eventId(this.#position).length;
    const results = await this.#fetch(
      Math.min(READ_BYTES, Math.ceil(MAX_ID_BYTES / idBytes) * BatchedFrame.sizeBytes),
    );
    const filled = results.filter(({ messages }) => messages.count > 0);
    const bytes = filled.reduce(
      (sum, { messages }) => sum + conversionBytes(messages) + messages.count * idBytes,
      0,
    );
    const failure = results.find(({ error }) => error);
    const newlyLed = failure || !api.cluster ? [] : results.filter((each) => this.#isNewlyLed(each));
    const fits = !failure && newlyLed.length === 0 && share.tryResize(bytes);
    const sections = fits ? filled.map(copySection) : [];
    const reads = results.map(({ partitionId, messages: { count, firstOffset, nextOffset } }) => ({
      partitionId,
      firstOffset: count > 0 ? firstOffset : nextOffset,
      nextOffset,
    }));
    for (const { messages } of results) messages.release();
    if (!fits) {
      share.resize(0);
      if (failure) return this.#review(failure);
      if (newlyLed.length > 0) return this.#followLeaders(newlyLed);
      await share.grow(bytes);
      return '';
    }
    const losses = await this.#lossesBefore(reads);
    const position = new Map(this.#position);
    for (const { partitionId, nextOffset } of reads) {
      const { offset, epochs } = position.get(partitionId) as Bookmark;
      if (nextOffset <= offset) continue;
      // Moved to the back, so that a busy partition cannot keep the others waiting.
      this.#position.delete(partitionId);
      this.#position.set(partitionId, { offset: nextOffset, epochs });
    }
    if (sections.length === 0) return losses;
    this.#exchange.checkSession();
    return api.converter.run({ kind: 'events', opening: losses, sections, position }, signal);
  }

  /** Follows partitions that were added or deleted. Returns the events that this causes. */
  async followPartitionCount(): Promise<string> {
    if (this.#onlyPartitionId !== undefined) return '';
    const { partitionCount } = await this.#routeOf(0);
    return partitionCount === this.#position.size ? '' : this.#adopt(await this.#locate(this.#position));
  }

  /** A read also starts late in a gap that compaction left. That is no loss. */
  async #lossesBefore(reads: readonly { partitionId: number; firstOffset: number }[]): Promise<string> {
    const offsetOf = (partitionId: number) => (this.#position.get(partitionId) as Bookmark).offset;
    const late = new Map(
      reads
        .filter((read) => read.firstOffset > offsetOf(read.partitionId))
        .map((read) => [read.partitionId, read.firstOffset]),
    );
    if (late.size === 0) return '';
    let events = '';
    for (const { partitionId, firstOffset, hasGaps } of await this.#positionsOf(
      [...late.keys()],
      new Map(),
    )) {
      const lostEnd = lostUpTo(late.get(partitionId) as number, firstOffset, hasGaps);
      if (lostEnd > offsetOf(partitionId)) events += this.#jump('skipped', partitionId, lostEnd);
    }
    return events;
  }

  #isNewlyLed({ partitionId, context }: FetchSection): boolean {
    return this.#leaderEpochs.get(partitionId) !== context.metadataCommit;
  }

  /** An id that gave a new leader's offset with the last one's epoch would send a returning reader back. */
  async #followLeaders(sections: readonly FetchSection[]): Promise<string> {
    const events = this.#adopt(await this.#locate(this.#position));
    for (const { partitionId, context } of sections)
      this.#leaderEpochs.set(partitionId, context.metadataCommit);
    return events;
  }

  /** Follows a partition that was deleted or made anew. */
  async #review(failure: FetchSection): Promise<string> {
    const incarnation = this.#incarnations.get(failure.partitionId);
    if (isPassing(failure.error)) throw failure.error;
    const events = this.#adopt(await this.#locate(this.#position));
    if (this.#incarnations.get(failure.partitionId) === incarnation) throw failure.error;
    return events;
  }

  /** Where each partition of today stands, and how far it agrees with what is `known`. */
  async #locate(known: Position): Promise<readonly PartitionPosition[]> {
    const only = this.#onlyPartitionId;
    const { partitionCount } = await this.#routeOf(only ?? 0);
    if (only === undefined && partitionCount > MAX_PARTITIONS) {
      const message = `A topic of over ${MAX_PARTITIONS} partitions needs a partition_id.`;
      throw new BrokerError('tooManyPartitions', message);
    }
    const ids = only === undefined ? [...Array(partitionCount).keys()] : [only];
    this.#incarnations.clear();
    for (const id of ids) this.#incarnations.set(id, (await this.#routeOf(id)).incarnation);
    return this.#positionsOf(ids, known);
  }

  #positionsOf(ids: readonly number[], known: Position): Promise<readonly PartitionPosition[]> {
    const partitions = ids.map((partitionId) => ({
      partitionId,
      known: known.get(partitionId)?.epochs ?? [],
    }));
    return this.#exchange.run({ kind: 'getPositions', ...asConsumer(this.#topic, 0), partitions });
  }

  /** Moves to what was found, and returns an event for each jump. */
  #adopt(found: readonly PartitionPosition[]): string {
    const position = this.#position;
    for (const id of position.keys()) if (!this.#incarnations.has(id)) position.delete(id);
    let events = '';
    for (const { partitionId, epochs, agreedEnd, firstOffset, nextOffset } of found) {
      const { offset = 0 } = position.get(partitionId) ?? {};
      const agreed = Math.min(offset, agreedEnd, nextOffset);
      position.set(partitionId, { offset, epochs });
      if (agreed < offset) events += this.#jump('rewound', partitionId, agreed);
      if (agreed < firstOffset) events += this.#jump('skipped', partitionId, firstOffset);
    }
    return events;
  }

  #jump(name: 'rewound' | 'skipped', partitionId: number, toOffset: number): string {
    const { offset, epochs } = this.#position.get(partitionId) as Bookmark;
    this.#position.set(partitionId, { offset: toOffset, epochs });
    return this.#notice(name, partitionId, offset, toOffset);
  }

  #notice(name: string, partitionId: number, fromOffset: number, toOffset: number): string {
    const data = JSON.stringify({ partition_id: partitionId, from_offset: fromOffset, to_offset: toOffset });
    return `event: ${name}\nid: ${eventId(this.#position)}\ndata: ${data}\n\n`;
  }

  #routeOf(partitionId: number) {
    return this.#exchange.run({ kind: 'getPartitionRoute', ...this.#topic, partitionId });
  }

  #fetch(maxBytes: number) {
    const targets = Array.from(this.#position, ([partitionId, { offset }]) => ({
      partitionId,
      strategy: 'offset' as const,
      value: offset,
      maxBytes,
      context: { ...NO_CONTEXT, incarnation: this.#incarnations.get(partitionId) ?? 0 },
    }));
    return this.#exchange.run({
      kind: 'fetch',
      ...asConsumer(this.#topic, 0),
      count: READ_COUNT,
      maxBytes,
      waitMs: WAIT_MS,
      minCount: 1,
      autoCommit: false,
      format: FrameFormat.keyed,
      targets,
    });
  }
}
