import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { ignore } from '../base/errors.js';
import { ARCHIVING_DIRECTORY } from '../log/data-directory.js';
import type { Report } from '../log/disk.js';
import { LogError } from '../log/errors.js';
import { Journal } from '../log/journal.js';
import { ArchiveError, isBadCopy } from './errors.js';
import type { Manifest } from './manifest.js';
import type { ArchiveSystem } from './system.js';
import { newHome, type Vault } from './vault.js';

const COMPACT_AFTER_BYTES = 64 * 1024;

interface Claim {
  readonly home: string;
  /** Tells the directory from a copy of it. */
  readonly place: string;
  /** The token of the last manifest that is known to have arrived, and of one that may have. */
  readonly written?: string | undefined;
  readonly pending?: string | undefined;
  /** That of the catalog in the later of those. */
  readonly commit?: number;
}

interface Surroundings {
  readonly vault: Vault;
  readonly system: ArchiveSystem;
  readonly report: Report;
}

/**
 * Which home is this broker's to write and delete in. In any doubt it takes a new one, which costs a second
 * copy and loses nothing.
 */
export class Ownership {
  readonly #vault: Vault;
  readonly #system: ArchiveSystem;
  readonly #journal: Journal;
  readonly #report: Report;
  readonly #path: string;
  #claim: Claim;
  #hasChecked = false;

  private constructor({ vault, system, report }: Surroundings, journal: Journal, path: string, claim: Claim) {
    this.#system = system;
    this.#vault = vault;
    this.#journal = journal;
    this.#path = path;
    this.#claim = claim;
    this.#report = report;
  }

  static async open(surroundings: Surroundings, root: string, commit: number): Promise<Ownership> {
    const { system, report } = surroundings;
    const directory = join(root, ARCHIVING_DIRECTORY);
    const path = join(directory, 'journal');
    const { journal, entries } = await Journal.open(system.disk, path, report).catch(async (error) => {
      if (!(error instanceof LogError && error.code === 'DAMAGED')) throw error;
      report('warn', `${error.message} The broker starts a new folder in the archive.`, { file: path });
      await system.disk.remove(path);
      return Journal.open(system.disk, path, report);
    });
    try {
      const place = system.identityOf(directory);
      const last: Claim | undefined = JSON.parse(entries.at(-1)?.toString() ?? 'null') ?? undefined;
      const ownership = new Ownership(surroundings, journal, path, {
        home: newHome(system.now() / 1000),
        ...last,
        place,
      });
      if (last === undefined) await ownership.#save(ownership.#claim);
      else if (last.place !== place) await ownership.leave('The data directory is a copy');
      // All that such a catalog has forgotten would be taken for deleted.
      else if (commit < (last.commit ?? 0)) await ownership.leave("The catalog is older than the archive's");
      return ownership;
    } catch (error) {
      await journal.close();
      throw error;
    }
  }

  get home(): string {
    return this.#claim.home;
  }

  /** Returns the home's manifest, or leaves the home if another broker has written there. */
  async check(): Promise<Manifest | undefined> {
    const { home, written, pending } = this.#claim;
    let manifest: Manifest | undefined;
    try {
      manifest = await this.#vault.getManifest(home);
    } catch (error) {
      if (!isBadCopy(error)) throw error;
      // This run still knows what it said, and writes it again.
      if (!this.#hasChecked) await this.leave(error.message.replace(/\.$/, ''));
      return undefined;
    }
    // More likely a wrong location or a missing mount than a loss, and a new start there would split the archive.
    if (manifest === undefined && written !== undefined) {
      const message = `${this.#vault.store.name} lacks ${home}, where this broker archived before. Correct archive.location; or, to start afresh there, delete ${this.#path} and restart.`;
      throw new ArchiveError('REFUSED', message);
    }
    this.#hasChecked = true;
    if (manifest === undefined || manifest.token === written) return manifest;
    if (manifest.token === pending) {
      await this.#save({ ...this.#claim, written: pending, pending: undefined });
      return manifest;
    }
    await this.leave('The archive has been written by another copy of this data directory');
    return undefined;
  }

  /** Call `check` first. */
  async publish(content: Omit<Manifest, 'token'>, commit: number): Promise<void> {
    const token = this.#claim.pending ?? randomUUID();
    await this.#save({ ...this.#claim, pending: token, commit });
    await this.#vault.putManifest(this.home, { ...content, token });
    await this.#save({ ...this.#claim, written: token, pending: undefined });
  }

  async leave(reason: string): Promise<void> {
    const { home, place } = this.#claim;
    await this.#save({ home: newHome(this.#system.now() / 1000), place });
    this.#report('warn', `${reason}. ${home} is left as it is, and the broker archives to ${this.home}.`, {});
  }

  /** It may use the space that is held back, since only archiving can free a full disk. */
  async #save(claim: Claim): Promise<void> {
    const entry = Buffer.from(JSON.stringify(claim));
    await this.#journal.commit(entry).catch((error) => {
      if (error.code !== 'DISK_FULL') throw error;
      return this.#journal.commit(entry, true);
    });
    this.#claim = claim;
    if (this.#journal.sizeBytes > COMPACT_AFTER_BYTES) await this.#journal.compact([entry]).catch(ignore);
  }
}
