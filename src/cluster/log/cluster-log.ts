import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { Serial } from '../../base/serial.js';
import type { Keyring } from '../../log/keyring.js';
import { BrokerError } from '../../protocol/errors.js';
import { EtcdError } from '../etcd/gateway.js';
import type { ClusterChange } from '../state/changes.js';
import { type AppliedLog, HistoryLost, type Sequel } from './applied-log.js';
import { Board } from './board.js';
import { type Draft, type Entry, newToken, type Position, seal, tokenAt } from './entries.js';
import { MAX_ENTRY_BYTES, type StoredLog } from './stored-log.js';

const RETRY_MS = 100;
/** What a caller waits for etcd once it has been failing for longer than an election takes. */
const LAST_CHANCE_MS = 250;
const SNAPSHOT_AFTER_ENTRIES = 256;
const SNAPSHOT_AFTER_BYTES = 4 * 1024 * 1024;
/** For nodes that are a little behind, which would otherwise need the snapshot. */
const KEPT_ENTRIES = 64;

export interface ClusterLogParts {
  readonly clusterId: string;
  readonly stored: StoredLog;
  readonly applied: AppliedLog;
  readonly keyring: Keyring;
  readonly logger: Logger;
  /** How long a write bears with etcd, as through an election. */
  readonly patienceMs: number;
  /** Whether other nodes say that this log lacks entries, though it has all that this node has applied. */
  isDisowned(board: Board): boolean;
  /** An entry cannot be applied, so the node must stop. */
  onFault(error: Error): void;
}

/** Keeps a node up with the cluster's one log, and appends to it by compare-and-swap on its head. */
export class ClusterLog {
  /** Never older than what has been applied from etcd. */
  board = new Board();
  /** Why the last read failed. */
  problem: Error | undefined;
  /** Since when reads have all succeeded, or all failed. */
  #steadySinceMs = performance.now();
  /** Also after a fault. */
  isClosed = false;
  readonly #parts: ClusterLogParts;
  readonly #reads = new Serial();
  readonly #writes = new Serial();
  readonly #snapshots = new Serial();
  readonly #listeners = new Set<() => void>();
  #nextRead: Promise<void> | undefined;
  /** Of the entries that it has read since the board's snapshot was written. */
  #entryBytes = 0;

  constructor(parts: ClusterLogParts) {
    this.#parts = parts;
  }

  /** Hears of each read, whether or not it succeeded. It returns what ends that. */
  onRead(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Applies all that was in the log when it was called, or sets `problem`. It never rejects. */
  read(): Promise<void> {
    if (this.#reads.isIdle) return this.#reads.run(() => this.#readAndTell());
    this.#nextRead ??= this.#reads.run(() => {
      this.#nextRead = undefined;
      return this.#readAndTell();
    });
    return this.#nextRead;
  }

  /** As `read`, but it tries again for a while, and then throws `etcdUnavailable`. */
  async catchUp(): Promise<void> {
    for (;;) {
      const isHopeless = this.problem && performance.now() - this.#steadySinceMs > this.#parts.patienceMs;
      await (isHopeless ? Promise.race([this.read(), sleep(LAST_CHANCE_MS)]) : this.read());
      if (this.problem === undefined) return;
      if (isHopeless || this.isClosed) throw unavailable(this.problem);
      await sleep(RETRY_MS);
    }
  }

  /** As `append`, for changes to the cluster's state. Nothing is written for none. */
  async write(decide: () => readonly ClusterChange[]): Promise<void> {
    await this.append(() => {
      const changes = decide();
      return changes.length > 0 ? { changes } : undefined;
    });
  }

  /**
   * Appends what `decide` makes of the state at the log's head, asking again whenever another node was first. It resolves
   * once the entry is applied here, or with false if `decide` gave none. After `outcomeUnknown` the entry may yet appear.
   */
  append(decide: () => Draft | undefined): Promise<boolean> {
    const { applied } = this.#parts;
    return this.#writes.run(async () => {
      for (let lostCount = 0; ; lostCount++) {
        await this.catchUp();
        const [previous, draft] = await applied.betweenEntries(() => [applied.position, decide()] as const);
        if (draft === undefined) return false;
        const entry = {
          ...draft,
          number: previous.number + 1,
          token: newToken(),
          previousToken: previous.token,
        };
        if (await this.#store(previous, entry)) return true;
        if (lostCount > 0) await sleep(Math.random() * Math.min(50, 2 ** lostCount));
      }
    });
  }

  /** Applies what etcd, or another node, has given. */
  async take({ snapshot, entries }: Sequel): Promise<void> {
    const { applied, onFault } = this.#parts;
    try {
      if (snapshot && !this.isClosed) await applied.takeSnapshot(snapshot);
      for (const sealed of entries) {
        if (!this.isClosed) await applied.takeEntry(sealed);
        this.#entryBytes += sealed.length;
      }
    } catch (error) {
      if (!(error instanceof HistoryLost || this.isClosed)) {
        this.isClosed = true;
        onFault(error as Error);
      }
      throw error;
    }
  }

  /** Stores a snapshot, and keeps only `keptCount` of the entries in it. */
  trim(keptCount: number): Promise<void> {
    const { applied, stored, keyring, logger } = this.#parts;
    return this.#snapshots
      .run(async () => {
        const { board } = this;
        const snapshot = await applied.betweenEntries(() => applied.snapshot());
        const { number } = snapshot;
        if (this.problem || number <= (board.get('snapshot')?.number ?? Infinity)) return;
        await stored.trim(
          board,
          { number, sealed: seal(snapshot, keyring), keyId: keyring.ids[0] },
          number + 1 - keptCount,
        );
        await this.read();
      })
      .catch((error) => logger.warn(`Cannot yet trim the cluster's log in etcd: ${messageOf(error)}`));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.#listeners.clear();
    await this.#reads.drain();
    await this.#parts.applied.close();
  }

  /** False if another entry took its place. */
  async #store(previous: Position, entry: Entry): Promise<boolean> {
    const { stored, applied, keyring, patienceMs } = this.#parts;
    const sealed = seal(entry, keyring);
    if (sealed.length > MAX_ENTRY_BYTES)
      throw new BrokerError(
        'invalidFormat',
        `The change takes ${sealed.length} bytes, and etcd holds ${MAX_ENTRY_BYTES}.`,
      );
    const giveUpAtMs = performance.now() + patienceMs;
    let mayHaveLanded = false;
    for (;;) {
      const outcome = await stored.append(previous, entry, sealed).catch((error: EtcdError) => error);
      if (outcome === true) await this.take({ entries: [sealed] });
      // A swap that failed may be the repeat, through another member, of one that landed.
      else await this.read();
      if (applied.number >= entry.number) {
        const token = tokenAt(applied, entry.number);
        if (token === undefined) throw unknownOutcome('this node fell far behind meanwhile');
        if (token === entry.token) this.#trimIfDue();
        return token === entry.token;
      }
      const failure = outcome instanceof EtcdError ? outcome : undefined;
      mayHaveLanded ||= failure === undefined || failure.kind === 'silent';
      const isFinal = failure?.kind === 'refused' || this.isClosed || performance.now() > giveUpAtMs;
      const cause = failure ?? this.problem ?? 'its head has moved';
      if (isFinal) throw mayHaveLanded ? unknownOutcome(cause) : unavailable(cause);
      await sleep(RETRY_MS);
    }
  }

  #trimIfDue(): void {
    const { number = 0, bytes = 0 } = this.board.get('snapshot') ?? {};
    const isLong =
      this.#parts.applied.number - number >= SNAPSHOT_AFTER_ENTRIES && this.#entryBytes >= bytes / 16;
    const isLarge = this.#entryBytes >= Math.max(SNAPSHOT_AFTER_BYTES, bytes);
    if ((isLong || isLarge) && this.#snapshots.isIdle) void this.trim(KEPT_ENTRIES);
  }

  async #readAndTell(): Promise<void> {
    const { logger } = this.#parts;
    const problem =
      (await this.#readAll().then(
        () => this.#doubt(),
        (error: Error) => error,
      )) ?? undefined;
    const isChange = (problem === undefined) !== (this.problem === undefined);
    if (isChange) this.#steadySinceMs = performance.now();
    if (!this.isClosed && problem?.constructor !== this.problem?.constructor) {
      if (problem) logger.warn(`The cluster cannot be changed, nor leaders elected: ${problem.message}`);
      else logger.info('etcd answers again.');
    }
    this.problem = problem;
    for (const listener of this.#listeners) listener();
  }

  #doubt(): Error | undefined {
    return this.#parts.isDisowned(this.board) ? new HistoryLost() : undefined;
  }

  async #readAll(): Promise<void> {
    const { stored, applied, clusterId } = this.#parts;
    for (let missingFolder: string | undefined; ; ) {
      if (this.isClosed) throw new Error('the node is stopping');
      const { number, token } = applied.position;
      // The last read may have timed out for its size.
      const { board, entries } = await stored.read(number + 1, this.problem ? MAX_ENTRY_BYTES : 0);
      if (board.writtenAt('snapshot') !== this.board.writtenAt('snapshot')) this.#entryBytes = 0;
      this.board = board;
      const [id, head, manifest] = [board.get('cluster')?.id, board.get('head'), board.get('snapshot')];
      if (id !== undefined && id !== clusterId) throw new ForeignCluster();
      if (!id || !head || !manifest || head.number < number) throw new HistoryLost(number);
      if (head.number === number && head.token !== token) throw new HistoryLost(number);
      if (head.number === number) return;
      let snapshot: Buffer | undefined;
      if (entries.length === 0) {
        if (manifest.folder === missingFolder || manifest.number <= number)
          throw new Error("keys of the cluster's log were deleted from etcd");
        snapshot = await stored.readSnapshot(manifest);
        if (snapshot === undefined) missingFolder = manifest.folder;
      }
      await this.take({ snapshot, entries });
      if (applied.number >= head.number) return;
    }
  }
}

class ForeignCluster extends Error {
  constructor() {
    super('etcd holds another cluster under this name');
  }
}

function unavailable(cause: unknown): BrokerError {
  return new BrokerError(
    'etcdUnavailable',
    `Nothing was changed, as the cluster needs etcd for that: ${messageOf(cause)}`,
  );
}

function unknownOutcome(cause: unknown): BrokerError {
  return new BrokerError(
    'outcomeUnknown',
    `etcd did not say whether it took the change: ${messageOf(cause)}`,
  );
}
