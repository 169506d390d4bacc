import { dirname, join } from 'node:path';
import { Packr } from 'msgpackr';
import { messageOf } from '../../base/errors.js';
import { Serial } from '../../base/serial.js';
import type { Disk, Report } from '../../log/disk.js';
import { diskError, LogError } from '../../log/errors.js';
import type { FormatGate } from '../../log/format-gate.js';
import { Journal } from '../../log/journal.js';
import { Keyring, keyIdOf } from '../../log/keyring.js';
import type { Change, Snapshot } from './changes.js';
import { CatalogState } from './state.js';

const COMPACT_AFTER_BYTES = 1024 * 1024;

/** What must work on a full disk: freeing space, logging in to do so, and taking access away. */
const URGENT = /^(delete|finishCleanup|reserveSessions|setPassword|setPermissions|update)/;

/** An earlier release would refuse these, or pass over an option and delete what it was to keep. */
const NEEDS_FORMAT_2 = /^(createTopic|updateTopic|identifyTopics)$/;

const codec = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });

/** Starts an encrypted entry. MessagePack never uses this byte. */
const ENCRYPTED = Buffer.of(0xc1);
const NO_KEYS = new Keyring();

/** Resolves once the change is durable and applied. */
export type Commit = (change: Change) => Promise<void>;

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
  readonly #journal: Journal;
  readonly #options: CatalogOptions;
  readonly #writers = new Serial();
  #snapshotBytes: number;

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
      const plain = entries.map((entry) =>
        entry[0] === ENCRYPTED[0] ? keyring.decrypt(entry.subarray(1), ENCRYPTED, path) : entry,
      );
      const catalog = new Catalog(journal, replay(plain, path), entries[0]?.length ?? 0, options);
      // Leaves nothing in the clear, or under an earlier key.
      const isStale = (entry: Buffer) => keyIdOf(entry.subarray(1)) !== keyring.ids[0];
      if (keyring.encrypts && entries.some(isStale)) await catalog.#compact();
      return catalog;
    } catch (error) {
      await journal.close();
      throw error;
    }
  }

  /** Runs `writer` when no other is running, so what it checks still holds when it commits. */
  write<Result>(writer: (commit: Commit) => Promise<Result>): Promise<Result> {
    return this.#writers.run(async () => writer((change) => this.#commit(change)));
  }

  /** Waits for the writers that have been queued. */
  close(): Promise<void> {
    return this.#writers.run(() => this.#journal.close());
  }

  async #commit(change: Change): Promise<void> {
    if (NEEDS_FORMAT_2.test(change.type)) this.#options.format?.raise();
    await this.#journal.commit(this.#encode(change), URGENT.test(change.type));
    this.state.apply(change);
    await this.onApplied(change);
    const { compactAfterBytes = COMPACT_AFTER_BYTES } = this.#options;
    if (this.#journal.sizeBytes > 2 * this.#snapshotBytes + compactAfterBytes) await this.#compact();
  }

  #encode(entry: Change | Snapshot): Buffer {
    const { keyring } = this.#options;
    const bytes = codec.pack(entry);
    return keyring?.encrypts ? Buffer.concat([ENCRYPTED, keyring.encrypt(bytes, ENCRYPTED)]) : bytes;
  }

  async #compact(): Promise<void> {
    try {
      await this.#journal.compact([this.#encode(this.state.snapshot())]);
    } catch (error) {
      this.#options.report('warn', `${messageOf(error)} The catalog's journal stays as it is.`, {});
    }
    this.#snapshotBytes = this.#journal.sizeBytes;
  }
}

function replay(entries: readonly Buffer[], path: string): CatalogState {
  let state = new CatalogState();
  for (const bytes of entries) {
    const entry: Change | Snapshot = codec.unpack(bytes);
    if (entry.type === 'snapshot') state = new CatalogState(entry);
    else if (!state.apply(entry)) {
      const message = `${path} holds a change (${entry.type}) that only a later release of Galgo knows.`;
      throw new LogError('TOO_NEW', message, { file: path });
    }
  }
  return state;
}
