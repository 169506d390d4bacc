import assert from 'node:assert';
import { dirname, join } from 'node:path';
import { Packr } from 'msgpackr';
import { ignore, messageOf } from '../../base/errors.js';
import { Serial } from '../../base/serial.js';
import type { Disk, Report } from '../../log/disk.js';
import { diskError, LogError } from '../../log/errors.js';
import { readWholeFile } from '../../log/files.js';
import type { FormatGate } from '../../log/format-gate.js';
import { Journal } from '../../log/journal.js';
import { encodeSnapshot, parseJournal } from '../../log/journal-format.js';
import { Keyring, keyIdOf } from '../../log/keyring.js';
import type { Change, OfTopic, Snapshot } from './changes.js';
import { additionsToReach, deletionsToReach } from './difference.js';
import { CatalogState } from './state.js';

const COMPACT_AFTER_BYTES = 1024 * 1024;

/** What must work on a full disk: freeing space, logging in to do so, and taking access away. */
const URGENT = /^(delete|finish|reserveSessions|setPassword|setPermissions|update)/;

/** An earlier release would refuse these, or pass over an option and delete what it was to keep. */
const NEEDS_FORMAT_2 = /^(createTopic|updateTopic|identifyTopics)$/;

const codec = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });

/** Starts an encrypted entry. MessagePack never uses this byte. */
const ENCRYPTED = Buffer.of(0xc1);
const NO_KEYS = new Keyring();

/** Resolves once the change is durable and applied. */
export type Commit = (change: Change) => Promise<void>;

/** Puts the changes of all a cluster's nodes in one order, in which each node's catalog is to `receive` them. */
export interface CatalogOrder {
  /** Resolves once every change so far has been received, or that has proved impossible. */
  catchUp(): Promise<void>;
  /** Resolves once it has been received. False, and nothing is done, if `commit` is no longer the last. */
  append(change: Change, commit: number): Promise<boolean>;
  /** Resolves once these changes hold on every node that is up. */
  confirm(changes: readonly Change[]): Promise<void>;
}

/** Another node's change came between a writer's checks and its commit. */
class Superseded extends Error {}

export interface CatalogOptions {
  readonly report: Report;
  readonly keyring?: Keyring | undefined;
  readonly format?: FormatGate | undefined;
  /** A snapshot replaces the journal when this much, and the last snapshot's size, has been added. */
  readonly compactAfterBytes?: number;
}

/** The catalog's state and its journal. A change is written, synced, and only then applied. */
export class Catalog {
  readonly state: CatalogState;
  /** Hears each change in the turn that applies it, so nothing sees one without the other. The commit waits for it. */
  onApplied: (change: Change) => unknown = () => {};
  /** Set in a cluster. The journal is then this node's copy, and is no longer synced before a change is applied. */
  order: CatalogOrder | undefined;
  readonly #journal: Journal;
  readonly #options: CatalogOptions;
  readonly #writers = new Serial();
  readonly #rewrites = new Serial();
  #snapshotBytes: number;
  #settled: Promise<unknown> = Promise.resolve();
  /** The journal lacks a change that was applied, so only a snapshot may follow. */
  #isJournalBehind = false;

  private constructor(journal: Journal, state: CatalogState, snapshotBytes: number, options: CatalogOptions) {
    this.#journal = journal;
    this.state = state;
    this.#snapshotBytes = snapshotBytes;
    this.#options = options;
  }

  /** Opens or creates the catalog in `directory`, whose parent must exist. Throws a `LogError`. */
  static async open(disk: Disk, directory: string, options: CatalogOptions): Promise<Catalog> {
    try {
      disk.makeDirectory(directory);
      await disk.syncDirectory(dirname(directory));
    } catch (error) {
      throw diskError(error, 'create', directory);
    }
    const path = join(directory, 'journal');
    const { journal, entries } = await Journal.open(disk, path, options.report);
    try {
      const { keyring = NO_KEYS } = options;
      const catalog = new Catalog(journal, replay(entries, path, keyring), entries[0]?.length ?? 0, options);
      // Leaves nothing in the clear, or under an earlier key.
      const isStale = (entry: Buffer) => keyIdOf(entry.subarray(1)) !== keyring.ids[0];
      if (keyring.encrypts && entries.some(isStale)) await catalog.#compact();
      return catalog;
    } catch (error) {
      await journal.close();
      throw error;
    }
  }

  /** What the catalog in `directory` holds, if there is one. It writes nothing. */
  static peek(disk: Disk, directory: string, keyring: Keyring): CatalogState {
    const path = join(directory, 'journal');
    const bytes = readWholeFile(disk, path);
    return replay(bytes ? parseJournal(bytes, path).entries : [], path, keyring);
  }

  /**
   * Runs `writer` when no other is running, so what it checks still holds when it commits. In a cluster a commit
   * throws if another node's came first, and `writer` is then run again from its start.
   */
  write<Result>(writer: (commit: Commit) => Promise<Result>): Promise<Result> {
    if (this.order) return this.#writeInOrder(this.order, writer);
    return this.#writers.run(async () => writer((change) => this.#commit(change)));
  }

  /** A journal of the state as it is now. A cluster's node may have less in its file, and no writer holds changes off. */
  asJournal(): Buffer {
    return encodeSnapshot([this.#encode(this.state.snapshot())]);
  }

  /** Resolves once this node has done all that the changes received so far ask. */
  settled(): Promise<unknown> {
    return this.#settled;
  }

  /** Applies the cluster's next change. False if it is of a type that this release does not know. */
  async receive(change: Change): Promise<boolean> {
    // Partitions' ids are used again, and so are their directories. Nothing else may wait here: what is unsettled
    // may be waiting for a leader, whose election comes later in the log.
    if (change.type === 'createPartitions' && this.#isRemovingPartitionsOf(change)) await this.#settled;
    if (!this.#apply(change)) return false;
    this.#copy(change);
    return true;
  }

  /** Applies all the cluster's changes up to `snapshot`, which this catalog is behind. */
  async advanceTo(snapshot: Snapshot): Promise<void> {
    await this.#rewrites.run(async () => {
      this.#isJournalBehind = true;
      for (const change of deletionsToReach(this.state, snapshot)) this.#apply(change);
      await this.#settled;
      for (const change of additionsToReach(this.state, snapshot)) this.#apply(change);
      await this.#compact();
    });
  }

  /** For `Cleanups` in a cluster, which need no turn among the writers. */
  readonly commitOwn: Commit = async (change) => {
    assert(change.type === 'finishCleanup', "only cleanups are a node's own");
    const own = { ...change, type: 'finishOwnCleanup' } as const;
    this.state.apply(own);
    this.#copy(own);
    await this.onApplied(own);
  };

  /** Waits for the writers that have been queued. */
  close(): Promise<void> {
    return this.#writers.run(() => this.#rewrites.run(() => this.#journal.close()));
  }

  async #writeInOrder<Result>(
    order: CatalogOrder,
    writer: (commit: Commit) => Promise<Result>,
  ): Promise<Result> {
    const made: Change[] = [];
    const attempt = async (): Promise<Result> => {
      await order.catchUp();
      let last = this.state.commit;
      return writer(async (change) => {
        if (change.type === 'finishCleanup') return this.commitOwn(change);
        if (!(await order.append(change, last++))) throw new Superseded();
        made.push(change);
        await this.#settled;
      }).catch((error) => (error instanceof Superseded ? attempt() : Promise.reject(error)));
    };
    const result = await this.#writers.run(attempt);
    if (made.length > 0) await order.confirm(made);
    return result;
  }

  #isRemovingPartitionsOf({ streamId, topicId }: OfTopic): boolean {
    return [...this.state.cleanups.values()].some(
      (cleanup) =>
        cleanup.of === 'partitions' && cleanup.streamId === streamId && cleanup.topicId === topicId,
    );
  }

  #apply(change: Change): boolean {
    if (!this.state.apply(change)) return false;
    this.#settled = Promise.all([this.#settled, this.onApplied(change)]).then(ignore);
    return true;
  }

  /** A node goes on whatever its disk refuses, as the cluster's log has the change. */
  #copy(change: Change): void {
    const warn = (error: unknown) =>
      this.#options.report('warn', `${messageOf(error)} This node's copy of the catalog is behind.`, {});
    try {
      if (!this.#isJournalBehind) {
        this.#journal.append(this.#encode(change), URGENT.test(change.type));
        this.#journal.sync().catch(warn);
      }
    } catch (error) {
      this.#isJournalBehind = true;
      warn(error);
    }
    if (this.#rewrites.isIdle && (this.#isJournalBehind || this.#isLong))
      void this.#rewrites.run(() => this.#compact());
  }

  get #isLong(): boolean {
    const { compactAfterBytes = COMPACT_AFTER_BYTES } = this.#options;
    return this.#journal.sizeBytes > 2 * this.#snapshotBytes + compactAfterBytes;
  }

  async #commit(change: Change): Promise<void> {
    if (NEEDS_FORMAT_2.test(change.type)) this.#options.format?.raise();
    await this.#journal.commit(this.#encode(change), URGENT.test(change.type));
    this.state.apply(change);
    await this.onApplied(change);
    if (this.#isLong) await this.#compact();
  }

  #encode(entry: Change | Snapshot): Buffer {
    const { keyring } = this.#options;
    const bytes = codec.pack(entry);
    return keyring?.encrypts ? Buffer.concat([ENCRYPTED, keyring.encrypt(bytes, ENCRYPTED)]) : bytes;
  }

  async #compact(): Promise<void> {
    try {
      const { commit } = this.state;
      await this.#journal.compact([this.#encode(this.state.snapshot())]);
      if (this.state.commit === commit) this.#isJournalBehind = false;
    } catch (error) {
      this.#options.report('warn', `${messageOf(error)} The catalog's journal stays as it is.`, {});
    }
    this.#snapshotBytes = this.#journal.sizeBytes;
  }
}

function replay(entries: readonly Buffer[], path: string, keyring: Keyring): CatalogState {
  let state = new CatalogState();
  for (const bytes of entries) {
    const plain = bytes[0] === ENCRYPTED[0] ? keyring.decrypt(bytes.subarray(1), ENCRYPTED, path) : bytes;
    const entry: Change | Snapshot = codec.unpack(plain);
    if (entry.type === 'snapshot') state = new CatalogState(entry);
    else if (!state.apply(entry)) {
      const message = `${path} holds a change (${entry.type}) that only a later release of Galgo knows.`;
      throw new LogError('TOO_NEW', message, { file: path });
    }
  }
  return state;
}
