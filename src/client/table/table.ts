import { pause } from '../backoff.js';
import type { Link } from '../connection/link.js';
import { abortedBy, ClientError, hasCode, invalidArgument, isTransient } from '../errors.js';
import type { Key } from '../messages/keys.js';
import type { Receipt } from '../producer/lane.js';
import type { Producer, SendOptions } from '../producer/producer.js';
import { Wakeup } from '../wakeup.js';
import { warn } from '../warnings.js';
import type { TableSettings } from './options.js';
import { MOVED_HEADER, Replay, type ReplayEvents } from './replay.js';
import { keyOf, rowIdOf, type TableKey } from './row-ids.js';
import type { Rows } from './rows.js';

/** How often the broker is asked for what no message tells: a purge, retention, new partitions, dropped tombstones. */
const CHECK_MS = 1000;
const RETRY_MS = 25;

/** `value` is undefined if the key was deleted, and `previous` if it is new. */
export type TableListener<T> = (key: TableKey, value: T | undefined, previous: T | undefined) => unknown;

/** The latest value of each key of a topic, in memory and kept up to date. */
export class Table<T = Buffer, Sent = T> implements Iterable<[TableKey, T]>, AsyncDisposable {
  /** Resolves when the table is closed, and rejects if it had to stop following its topic. */
  readonly closed: Promise<void>;
  readonly #link: Link;
  readonly #settings: TableSettings<T, Sent>;
  readonly #producer: Producer<Sent>;
  readonly #listeners = new Set<TableListener<T>>();
  readonly #progressed = new Wakeup();
  readonly #warned = new Set<string>();
  /** The one whose rows are shown. A newer one is shown only once it has caught up. */
  #shown: Replay<T> | undefined;
  #reading: Replay<T> | undefined;
  #checkNow = new AbortController();
  #startedChecks = 0;
  #finishedChecks = 0;
  #wantedChecks = 0;
  #isStopped = false;
  #hasEnded = false;
  #failure: unknown;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(link: Link, settings: TableSettings<T, Sent>, producer: Producer<Sent>) {
    this.#link = link;
    this.#settings = settings;
    this.#producer = producer;
    this.closed = this.#run();
    this.closed.catch(() => {});
  }

  get size(): number {
    return this.#rows.size;
  }

  get(key: Key): T | undefined {
    return this.#rows.get(rowIdOf(key));
  }

  has(key: Key): boolean {
    return this.get(key) !== undefined;
  }

  *entries(): IterableIterator<[TableKey, T]> {
    for (const [id, value] of this.#rows) yield [keyOf(id), value];
  }

  *keys(): IterableIterator<TableKey> {
    for (const [id] of this.#rows) yield keyOf(id);
  }

  *values(): IterableIterator<T> {
    for (const [, value] of this.#rows) yield value;
  }

  forEach(visit: (value: T, key: TableKey, table: this) => void, thisArg?: unknown): void {
    if (typeof visit !== 'function') throw invalidArgument('forEach takes a function.');
    for (const [key, value] of this) visit.call(thisArg, value, key, this);
  }

  [Symbol.iterator](): IterableIterator<[TableKey, T]> {
    return this.entries();
  }

  /** Calls `listener` after each change, until the function that it returns is called. */
  onChange(listener: TableListener<T>): () => void {
    if (typeof listener !== 'function') throw invalidArgument('onChange takes a function.');
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Resolves when the value is stored, and `get` shows it or a later one. */
  async set(key: Key, value: Sent, options?: Pick<SendOptions, 'headers'>): Promise<void> {
    this.#checkWritable(key);
    await this.#readBack(this.#producer.send(value, { key, headers: options?.headers }));
  }

  /** Resolves when the deletion is stored, and `get` shows it or a later value. */
  async delete(key: Key, options?: Pick<SendOptions, 'headers'>): Promise<void> {
    this.#checkWritable(key);
    const id = rowIdOf(key);
    const receipt = await this.#readBack(this.#producer.delete(key, { headers: options?.headers }));
    if (this.#isStopped) return;
    // A value from before partitions were added would come back once this tombstone is dropped.
    const headers = { [MOVED_HEADER]: true };
    const former = (this.#shown as Replay<T>).rows
      .formerPartitionsOf(id)
      .filter((other) => other !== receipt.partitionId);
    await Promise.all(
      former.map((partitionId) => this.#producer.delete(keyOf(id), { headers, partitionId })),
    );
  }

  /** Resolves when the table shows all that was stored before the call, by any writer. */
  async caughtUp(): Promise<void> {
    const check = this.#startedChecks + 1;
    this.#hasten(check);
    while (this.#finishedChecks < check) {
      if (this.#hasEnded) throw this.#endReason();
      await this.#progressed.wait();
    }
  }

  /** Waits for its writes to be stored. The contents stay readable, as they were. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    this.#stop();
    await this.closed.catch(() => {});
    await this.#producer.close();
  }

  /** A table that has failed would answer with what is no longer true. */
  get #rows(): Rows<T> {
    if (this.#failure !== undefined) throw this.#failure;
    return (this.#shown as Replay<T>).rows;
  }

  #endReason(): unknown {
    const { signal } = this.#settings;
    return (
      this.#failure ??
      (signal?.aborted ? abortedBy(signal) : new ClientError('closed', 'The table is closed.'))
    );
  }

  #checkWritable(key: Key): void {
    if (this.#isStopped) throw this.#endReason();
    if (key === undefined) throw invalidArgument('A write to a table needs a key.');
  }

  /** Writes are not applied directly, so that every table sees all writers' in the topic's order. */
  async #readBack(sent: Promise<Receipt>): Promise<Receipt> {
    const sentAt = (this.#shown as Replay<T>).position;
    const receipt = await sent;
    // A message that is gone before it is read never arrives, but the next check passes its place.
    const check = this.#startedChecks + 1;
    while (this.#finishedChecks < check && !this.#hasEnded) {
      const isApplied = (this.#shown as Replay<T>).hasApplied(receipt, sentAt);
      if (isApplied) break;
      if (isApplied === undefined) this.#hasten(check);
      await this.#progressed.wait();
    }
    if (this.#failure !== undefined) throw this.#failure;
    return receipt;
  }

  #hasten(check: number): void {
    this.#wantedChecks = Math.max(this.#wantedChecks, check);
    this.#checkNow.abort();
  }

  readonly #stop = (): void => {
    this.#isStopped = true;
    this.#reading?.stop();
    this.#checkNow.abort();
  };

  async #run(): Promise<void> {
    const { signal } = this.#settings;
    signal?.addEventListener('abort', this.#stop);
    try {
      while (!this.#isStopped && !signal?.aborted) await this.#follow();
    } catch (error) {
      this.#failure = error;
      throw error;
    } finally {
      signal?.removeEventListener('abort', this.#stop);
      this.#stop();
      this.#hasEnded = true;
      this.#progressed.wake();
    }
  }

  /** Reads the topic from its start, and follows it for as long as that reading holds. */
  async #follow(): Promise<void> {
    const replay = new Replay(this.#link, this.#settings, this.#events);
    const checkNow = () => this.#checkNow.abort();
    this.#reading = replay;
    replay.ended.then(checkNow, checkNow);
    try {
      while (!this.#isStopped) {
        const check = ++this.#startedChecks;
        this.#checkNow = new AbortController();
        await replay.catchUp();
        if (replay.isOutdated) return;
        if (this.#shown !== replay) this.#show(replay);
        this.#finishedChecks = check;
        this.#progressed.wake();
        if (this.#wantedChecks > check) continue;
        await pause(CHECK_MS, this.#checkNow.signal).catch(() => {});
      }
    } catch (error) {
      if (this.#isStopped) return;
      // Once loaded, it outlasts any outage, and a partition that goes just as a new reading starts.
      if (this.#shown === undefined || !(isTransient(error) || hasCode(error, 'partitionNotFound')))
        throw error;
      await pause(RETRY_MS, new AbortController().signal);
    } finally {
      replay.stop();
    }
  }

  /** Listeners hear only of what differs. */
  #show(replay: Replay<T>): void {
    const before = this.#shown?.rows;
    this.#shown = replay;
    if (before !== undefined && this.#listeners.size > 0) replay.rows.announceChangesSince(before);
  }

  readonly #events: ReplayEvents<T> = {
    changed: (replay, id, value, previous) => {
      if (replay === this.#shown) this.#announce(id, value, previous);
    },
    unreadable: (error) => this.#report('left out a message', error),
    advanced: this.#progressed.wake,
  };

  #announce(id: string, value: T | undefined, previous: T | undefined): void {
    for (const listener of this.#listeners) {
      guarded(() => listener(keyOf(id), value, previous), this.#listenerFailed);
    }
  }

  readonly #listenerFailed = (error: unknown): void => this.#report('has a listener that threw', error);

  #report(what: string, error: unknown): void {
    const { onError } = this.#settings;
    if (onError === undefined) this.#warnOnce(what, error);
    else
      guarded(
        () => onError(error),
        (thrown) => this.#warnOnce('has an onError that threw', thrown),
      );
  }

  #warnOnce(what: string, error: unknown): void {
    if (this.#warned.has(what)) return;
    this.#warned.add(what);
    const why = error instanceof Error ? error.message : String(error);
    warn('GALGO_TABLE', `The table of topic ${JSON.stringify(this.#settings.reading.topic)} ${what}: ${why}`);
  }
}

/** `failed` gets what `callback` throws, or what its promise rejects with. */
function guarded(callback: () => unknown, failed: (error: unknown) => void): void {
  try {
    const result = callback();
    if (result instanceof Promise) result.catch(failed);
  } catch (error) {
    failed(error);
  }
}
