/** The kinds of call that a courier carries. */
import { NO_MESSAGES } from '../../protocol/commands.js';
import type { PolledMessages, SentMessages } from '../../protocol/message-data.js';
import { UNREADABLE } from '../../shards/messages.js';
import type { Appended, HeldPoll, Listener, PollBounds, PollQuery } from '../../shards/partitions.js';
import { type Courier, Errand } from './courier.js';
import { LEADER_CALLS, type LeaderCallName } from './forwarded.js';
import type { Leader } from './leaders.js';
import { hasAllIds, isIdempotent, undoAdmission } from './repeats.js';

export interface ErrandHost {
  readonly courier: Courier<Leader>;
  readonly arena: Buffer;
  readonly deduplicates: boolean;
  /** Whether the commit guard, as it is now, forbids this poll to commit. */
  wouldSkip(query: PollQuery): boolean;
}

abstract class ListenedErrand<Value> extends Errand<Leader> implements Listener<Value> {
  protected readonly host: ErrandHost;
  protected readonly listener: Listener<Value>;

  constructor(host: ErrandHost, listener: Listener<Value>) {
    super();
    this.host = host;
    this.listener = listener;
  }

  /** A call that was held has lost its turn at the socket, or has a loan already. */
  lendSocket(): number {
    return this.expiresAtMs === 0 ? (this.listener.lendSocket?.() ?? 0) : 0;
  }

  succeed(value: Value): void {
    this.listener.succeed(value);
    this.host.courier.succeeded(this);
  }

  fail(error: unknown): void {
    this.host.courier.failed(this, error);
  }

  reject(error: unknown): void {
    this.listener.fail(error);
  }
}

export class AppendErrand extends ListenedErrand<Appended> {
  readonly writer: number;
  readonly isLong = false;
  readonly #messages: SentMessages;

  constructor(host: ErrandHost, messages: SentMessages, clientId: number, listener: Listener<Appended>) {
    super(host, listener);
    this.writer = clientId;
    this.#messages = messages;
  }

  send(leader: Leader): void {
    leader.append(this.#messages, this.writer, this);
  }

  /** Another node has worked on a copy of the bytes, but a shard of this one on the bytes themselves. */
  prepareRepeat({ isLocal }: Leader): boolean {
    const { arena, deduplicates } = this.host;
    const messages = this.#messages;
    if (!isLocal) return isIdempotent(arena, messages) || (deduplicates && hasAllIds(arena, messages));
    if (deduplicates || !isIdempotent(arena, messages)) return false;
    undoAdmission(arena, messages);
    return true;
  }
}

/** A read, which its client can call off wherever it is. */
export abstract class ReadErrand<Value> extends ListenedErrand<Value> implements HeldPoll {
  readonly writer = undefined;
  readonly query: PollQuery;
  protected wait: HeldPoll | undefined;
  #isCancelled = false;

  constructor(host: ErrandHost, query: PollQuery, listener: Listener<Value>) {
    super(host, listener);
    this.query = query;
  }

  protected abstract nothing(): Value;

  cancel(): void {
    this.#isCancelled = true;
    if (this.host.courier.withdraw((errand) => errand === this).length > 0) this.endEmpty();
    else this.wait?.cancel();
  }

  /** For one that has been withdrawn. */
  endEmpty(): void {
    this.listener.succeed(this.nothing());
  }

  override fail(error: unknown): void {
    this.wait = undefined;
    // The next leader is given its whole time, however long the last one had the call.
    if (this.isLong && this.expiresAtMs < performance.now()) this.expiresAtMs = 0;
    super.fail(error);
    if (this.#isCancelled) this.cancel();
  }
}

export class PollErrand extends ReadErrand<PolledMessages> {
  readonly isLong: boolean;
  readonly #bounds: PollBounds;
  readonly #mayExceed: boolean;
  readonly #dueAtMs: number;

  constructor(
    host: ErrandHost,
    query: PollQuery,
    bounds: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed: boolean,
  ) {
    super(host, query, listener);
    this.isLong = bounds.waitMs > 0;
    this.#bounds = bounds;
    this.#mayExceed = mayExceed;
    this.#dueAtMs = this.isLong ? performance.now() + bounds.waitMs : 0;
  }

  send(leader: Leader): void {
    let { query } = this;
    let bounds = this.#bounds;
    if (this.expiresAtMs !== 0) {
      const { count, maxBytes, minCount } = bounds;
      const waitMs = this.isLong ? Math.max(1, Math.ceil(this.#dueAtMs - performance.now())) : 0;
      bounds = { count, maxBytes, minCount, waitMs };
      if (query.autoCommit && this.host.wouldSkip(query)) query = { ...query, autoCommit: false };
    }
    this.wait = leader.poll(query, bounds, this, this.#mayExceed);
  }

  /** If the lost answer was committed, a repeat would pass over its messages. `NextPolls` goes back for them. */
  prepareRepeat(): boolean {
    return !this.query.autoCommit || this.query.strategy !== 'next';
  }

  protected nothing(): PolledMessages {
    const offset = this.query.strategy === 'offset' ? this.query.value : 0;
    return { ...NO_MESSAGES, firstOffset: offset, nextOffset: offset };
  }
}

/** A fetch's watch on a partition whose leader was not known as it began. */
export class WatchErrand extends ReadErrand<number[]> {
  readonly isLong = true;
  readonly #minCount: number;

  constructor(host: ErrandHost, query: PollQuery, minCount: number, listener: Listener<number[]>) {
    super(host, query, listener);
    this.#minCount = minCount;
  }

  send(leader: Leader): void {
    this.wait = leader.watcher.watch([{ partition: leader, query: this.query }], this.#minCount, this);
  }

  prepareRepeat(): boolean {
    return true;
  }

  /** The poll that follows says why, and the fetch's other partitions are still read. */
  override reject(): void {
    this.listener.succeed([UNREADABLE]);
  }

  protected nothing(): number[] {
    return [0];
  }
}

export class NamedErrand extends ListenedErrand<unknown> {
  readonly writer: number | undefined;
  readonly isLong: boolean;
  readonly #name: LeaderCallName;
  readonly #values: readonly unknown[];

  constructor(
    host: ErrandHost,
    name: LeaderCallName,
    values: readonly unknown[],
    listener: Listener<unknown>,
  ) {
    super(host, listener);
    const kind = LEADER_CALLS[name];
    this.isLong = kind === 'long';
    // Below zero, where no client is. The first value of a change of offset is its consumer's key.
    this.writer = kind === 'read' || this.isLong ? undefined : -1 - Number(values[0] ?? 0);
    this.#name = name;
    this.#values = values;
  }

  send(leader: Leader): void {
    leader.call(this.#name, this.#values, this);
  }

  prepareRepeat(): boolean {
    return LEADER_CALLS[this.#name] !== 'once';
  }
}
