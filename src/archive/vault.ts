import { createHash, randomBytes } from 'node:crypto';
import { LogError } from '../log/errors.js';
import { type Keyring, keyIdOf } from '../log/keyring.js';
import { ArchiveError, isBadCopy } from './errors.js';
import { decodeManifest, encodeManifest, MAX_MANIFEST_BYTES, type Manifest } from './manifest.js';
import { DirectoryStore } from './stores/directory-store.js';
import type { Location } from './stores/location.js';
import { type ObjectStore, type Patience, type ReadLimits, removeAll } from './stores/object-store.js';

/** The first byte of every object. */
const Wrapping = { plain: 1, encrypted: 2 } as const;
const MAX_WRAPPING_BYTES = 64;
const HOME_NAME = /^\d{8}-\d{6}-[\da-f]{12}$/;
/** Written twice, as nothing can be found without it. */
const MANIFEST_NAMES = ['manifest', 'manifest-copy'];

export function digestOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex');
}

/** The name of a new home: it sorts by time. */
export function newHome(nowMs = Date.now()): string {
  const time = new Date(nowMs)
    .toISOString()
    .replace(/[-:]|\..*/g, '')
    .replace('T', '-');
  return `${time}-${randomBytes(6).toString('hex')}`;
}

/**
 * A location, as archives and backups use it. Each broker and each backup writes in a folder of its own, its
 * home. A blob is named by its SHA-256, so no write can replace one with other bytes, and any home's will do.
 */
export class Vault {
  readonly store: ObjectStore;
  readonly keyring: Keyring;
  /** Tried first, which saves a listing and a miss for each other home. */
  #lastHome: string | undefined;
  /** The keys of what an interrupted backup wrote, and its successor has not yet had a use for. */
  readonly #leftovers = new Set<string>();

  constructor(store: ObjectStore, keyring: Keyring) {
    this.store = store;
    this.keyring = keyring;
  }

  static async open(location: Location, keyring: Keyring, patience?: Patience): Promise<Vault> {
    if (location.kind === 'directory') return new Vault(new DirectoryStore(location.path), keyring);
    const { S3Store } = await import('./stores/s3-store.js');
    return new Vault(new S3Store(location, patience), keyring);
  }

  async homes(signal?: AbortSignal): Promise<string[]> {
    return (await this.store.folders('', signal)).filter((name) => HOME_NAME.test(name)).sort();
  }

  /** Returns its digest, once it has been read back. */
  async putBlob(home: string, folder: string, bytes: Uint8Array): Promise<string> {
    const digest = digestOf(bytes);
    const key = `${folder}/${digest}`;
    const isThere = this.#leftovers.delete(`${home}/${key}`) && (await this.#holds(home, key, bytes));
    if (!isThere) await this.put(home, key, bytes);
    return digest;
  }

  /** From now on, a blob that `home` already has whole is not written again. */
  async reuseBlobs(home: string): Promise<void> {
    for (const folder of await this.store.folders(`${home}/`)) {
      for await (const keys of this.store.keys(`${home}/${folder}/`)) {
        for (const key of keys) this.#leftovers.add(key);
      }
    }
  }

  /** Removes those of `reuseBlobs` that nobody has put since. */
  async removeLeftovers(): Promise<void> {
    const keys = [...this.#leftovers];
    this.#leftovers.clear();
    await removeAll(this.store, keys);
  }

  async getBlob(home: string, folder: string, digest: string, limits: ReadLimits): Promise<Buffer> {
    const bytes = await this.get(home, `${folder}/${digest}`, limits);
    if (bytes !== undefined && digestOf(bytes) === digest) return bytes;
    throw this.#bad(home, `${folder}/${digest}`, bytes ? 'is damaged' : 'is missing');
  }

  /** As `getBlob`, from whichever home has it whole. */
  async findBlob(
    home: string | undefined,
    folder: string,
    digest: string,
    limits: ReadLimits,
  ): Promise<Buffer> {
    const tried = new Set<string | undefined>([undefined]);
    let failure: ArchiveError | undefined;
    for (const candidates of [() => [home, this.#lastHome], () => this.homes(limits.signal)]) {
      for (const candidate of await candidates()) {
        if (tried.has(candidate)) continue;
        tried.add(candidate);
        try {
          const bytes = await this.getBlob(candidate as string, folder, digest, limits);
          if (candidate !== home) this.#lastHome = candidate;
          return bytes;
        } catch (error) {
          if (!isBadCopy(error)) throw error;
          failure ??= error;
        }
      }
    }
    throw failure ?? this.#bad('*', `${folder}/${digest}`, 'is missing');
  }

  async putManifest(home: string, manifest: Manifest): Promise<void> {
    const bytes = encodeManifest(manifest);
    for (const name of MANIFEST_NAMES) await this.put(home, name, bytes);
  }

  /** Undefined if the home has none. */
  async getManifest(home: string): Promise<Manifest | undefined> {
    let failure: ArchiveError | undefined;
    for (const name of MANIFEST_NAMES) {
      try {
        const bytes = await this.get(home, name, { maxBytes: MAX_MANIFEST_BYTES });
        if (bytes) return decodeManifest(bytes, this.#nameOf(home, name));
      } catch (error) {
        if (!isBadCopy(error)) throw error;
        failure ??= error;
      }
    }
    if (failure) throw failure;
    return undefined;
  }

  /** Also one that is damaged, or that these keys do not open. */
  async hasManifest(home: string): Promise<boolean> {
    for (const name of MANIFEST_NAMES) {
      if (await this.#read(home, name, { maxBytes: MAX_MANIFEST_BYTES })) return true;
    }
    return false;
  }

  async removeManifest(home: string): Promise<void> {
    for (const name of MANIFEST_NAMES) await this.store.remove(`${home}/${name}`);
  }

  /** With a key, everything is encrypted here, as segments from before the key was set are in the clear. */
  async put(home: string, key: string, bytes: Uint8Array): Promise<void> {
    const stored = this.keyring.encrypts
      ? Buffer.concat([Buffer.of(Wrapping.encrypted), this.keyring.encrypt(bytes, Buffer.from(key))])
      : Buffer.concat([Buffer.of(Wrapping.plain), bytes]);
    await this.store.put(`${home}/${key}`, stored);
    const copy = await this.store.get(`${home}/${key}`, { maxBytes: stored.length });
    if (!copy?.equals(stored)) throw this.#bad(home, key, 'did not read back as it was written');
  }

  /** Whether it is stored as `put` would store it now, and so under today's key. */
  async #holds(home: string, key: string, bytes: Uint8Array): Promise<boolean> {
    try {
      const stored = await this.#read(home, key, { maxBytes: bytes.length });
      const keyId = stored?.[0] === Wrapping.encrypted ? keyIdOf(stored.subarray(1)) : undefined;
      return keyId === this.keyring.ids[0] && this.#unwrap(home, key, stored)?.equals(bytes) === true;
    } catch (error) {
      if (isBadCopy(error)) return false;
      throw error;
    }
  }

  async get(home: string, key: string, limits: ReadLimits): Promise<Buffer | undefined> {
    return this.#unwrap(home, key, await this.#read(home, key, limits));
  }

  #read(home: string, key: string, { maxBytes, signal }: ReadLimits): Promise<Buffer | undefined> {
    return this.store.get(`${home}/${key}`, { maxBytes: maxBytes + MAX_WRAPPING_BYTES, signal });
  }

  #unwrap(home: string, key: string, stored: Buffer | undefined): Buffer | undefined {
    if (stored === undefined || stored[0] === Wrapping.plain) return stored?.subarray(1);
    if (stored[0] !== Wrapping.encrypted) throw this.#bad(home, key, 'is damaged');
    try {
      return this.keyring.decrypt(stored.subarray(1), Buffer.from(key), this.#nameOf(home, key));
    } catch (error) {
      // A key's id that no key has may be damage as well, and then another copy can help.
      throw error instanceof LogError ? new ArchiveError('BAD_COPY', error.message) : error;
    }
  }

  #nameOf(home: string, key: string): string {
    return `${this.store.name}/${home}/${key}`;
  }

  #bad(home: string, key: string, problem: string): ArchiveError {
    return new ArchiveError('BAD_COPY', `${this.#nameOf(home, key)} ${problem}.`);
  }
}
