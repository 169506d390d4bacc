import { Serial } from '../../base/serial.js';
import type { Catalog } from '../../core/catalog/catalog.js';
import { LogError } from '../../log/errors.js';
import type { Keyring } from '../../log/keyring.js';
import type { ClusterState } from '../state/cluster-state.js';
import { type Entry, type LogSnapshot, type Position, seal, tokenAt, unseal } from './entries.js';
import type { LogCopy } from './log-copy.js';

const REMEMBERED_TOKENS = 1024;
const REMEMBERED_BYTES = 256 * 1024;

/** What follows some entry, sealed. */
export interface Sequel {
  readonly snapshot?: Buffer | undefined;
  readonly entries: readonly Buffer[];
}

/** What is in etcd does not continue what this node has applied. */
export class HistoryLost extends Error {
  /** Without `number`, it is on the word of other nodes. */
  constructor(number?: number) {
    const which = number === undefined ? 'most nodes have applied' : `this node has applied, up to ${number}`;
    super(`etcd lacks entries that ${which}: it has lost its data, or was restored`);
  }
}

export interface AppliedLogParts {
  readonly catalog: Catalog;
  readonly state: ClusterState;
  readonly copy: LogCopy;
  readonly keyring: Keyring;
}

/** How far this node has followed the cluster's log. It takes entries and snapshots to the catalog and the state. */
export class AppliedLog {
  /** Zero until it has a snapshot. */
  number = 0;
  /** Of the latest entries. */
  tokens: number[] = [];
  readonly #parts: AppliedLogParts;
  readonly #steps = new Serial();
  /** The latest entries, for nodes that cannot reach etcd. */
  #latest: Buffer[] = [];
  #latestBytes = 0;

  constructor(parts: AppliedLogParts) {
    this.#parts = parts;
  }

  get position(): Position {
    return { number: this.number, token: this.tokens.at(-1) ?? 0 };
  }

  /** Applies what this node's copy holds. */
  async replay([first, ...entries]: readonly Buffer[]): Promise<void> {
    if (first === undefined) return;
    await this.#restore(unseal(first, this.#parts.keyring));
    try {
      for (const sealed of entries) {
        const entry = unseal<Entry>(sealed, this.#parts.keyring);
        if (entry.number === this.number + 1) await this.#apply(entry, () => {});
      }
    } catch (error) {
      // Another node wrote it under a key that has since been retired. The snapshot in etcd has the rest.
      if (!(error instanceof LogError && error.code === 'WRONG_KEY')) throw error;
    }
  }

  /** It passes over one that it has. */
  takeEntry(sealed: Buffer): Promise<void> {
    return this.#steps.run(async () => {
      const { keyring, copy } = this.#parts;
      const entry = unseal<Entry>(sealed, keyring);
      if (entry.number <= this.number) return;
      if (entry.previousToken !== this.position.token) throw new HistoryLost(this.number);
      await this.#apply(entry, () => copy.append(sealed));
      this.#latest.push(sealed);
      this.#latestBytes += sealed.length;
      while (this.#latestBytes > REMEMBERED_BYTES) this.#latestBytes -= this.#latest.shift()?.length ?? 0;
      if (copy.wantsSnapshot) void this.#rewriteCopy(this.snapshot());
    });
  }

  takeSnapshot(sealed: Buffer): Promise<void> {
    return this.#steps.run(async () => {
      const snapshot = unseal<LogSnapshot>(sealed, this.#parts.keyring);
      if (snapshot.number <= this.number) return;
      const { number, token } = this.position;
      if ((tokenAt(snapshot, number) ?? token) !== token) throw new HistoryLost(number);
      await this.#restore(snapshot);
      await this.#rewriteCopy(snapshot);
    });
  }

  sequelTo(number: number): Promise<Sequel> {
    return this.betweenEntries(() => {
      const firstAt = this.#latest.length - (this.number - number);
      if (firstAt >= 0) return { entries: this.#latest.slice(firstAt) };
      return { snapshot: seal(this.snapshot(), this.#parts.keyring), entries: [] };
    });
  }

  /** Leaves nothing in this node's copy under an earlier key. */
  renewCopy(): Promise<void> {
    return this.#steps.run(() => this.#rewriteCopy(this.snapshot()));
  }

  /** Runs `look` while the catalog and the state are at one entry. */
  betweenEntries<Result>(look: () => Result): Promise<Result> {
    return this.#steps.run(async () => look());
  }

  /** Call it between entries. */
  snapshot(): LogSnapshot {
    const { catalog, state } = this.#parts;
    const shared = { ...catalog.state.snapshot(), cleanups: [] };
    return { number: this.number, tokens: [...this.tokens], catalog: shared, state: state.snapshot() };
  }

  close(): Promise<void> {
    return this.#steps.run(() => this.#parts.copy.close());
  }

  #rewriteCopy(snapshot: LogSnapshot): Promise<void> {
    return this.#parts.copy.rewrite(seal(snapshot, this.#parts.keyring));
  }

  async #apply(entry: Entry, copy: () => void): Promise<void> {
    const { catalog, state } = this.#parts;
    const tooNew = () =>
      new LogError('TOO_NEW', `Entry ${entry.number} of the cluster's log needs a later release of Galgo.`);
    // At a start, the catalog's own journal may have the change already.
    const isNews = entry.catalog !== undefined && entry.catalog.commit > catalog.state.commit;
    if (isNews && !(await catalog.receive(entry.catalog.change))) throw tooNew();
    copy();
    this.number = entry.number;
    if (this.tokens.push(entry.token) > REMEMBERED_TOKENS) this.tokens.shift();
    if (!state.apply(entry.changes, entry.number)) throw tooNew();
  }

  async #restore(snapshot: LogSnapshot): Promise<void> {
    const { catalog, state } = this.#parts;
    if (snapshot.catalog.commit > catalog.state.commit) await catalog.advanceTo(snapshot.catalog);
    this.number = snapshot.number;
    this.tokens = [...snapshot.tokens];
    this.#latest = [];
    this.#latestBytes = 0;
    state.restore(snapshot.state);
  }
}
