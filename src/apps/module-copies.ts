import { createHash } from 'node:crypto';
import { messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { Serial } from '../base/serial.js';
import { MiB } from '../config/quantities.js';
import type { Cluster } from '../core/cluster.js';
import { tellOthers, upNodeIds } from '../core/node-calls.js';
import { BrokerError } from '../protocol/errors.js';
import type { NodeId } from '../shards/roles.js';
import { AppError } from './abi.js';
import type { Modules } from './modules.js';

const INDEX_KEY = 'apps.modules';
const MAX_INDEXED = 256;
const PIECE_BYTES = MiB;

/** Each installed module's path and SHA-256. */
type Index = readonly (readonly [path: string, hash: string])[];

interface Wanted {
  readonly path: string;
  /** Without it any file at the path will do: one that was copied there by hand is its operator's to keep up. */
  readonly hash?: string | undefined;
}

interface Piece {
  readonly hash: string;
  readonly sizeBytes: number;
  readonly bytes: Uint8Array;
}

const hashOf = (bytes: Uint8Array) => createHash('sha256').update(bytes).digest('hex');

/** Keeps a copy of the cluster's modules in this node's folder, so that applications can move here. */
export class ModuleCopies {
  readonly #cluster: Cluster;
  readonly #modules: Modules;
  readonly #logger: Logger;
  readonly #changes = new Serial();

  constructor(cluster: Cluster, modules: Modules, logger: Logger) {
    this.#cluster = cluster;
    this.#modules = modules;
    this.#logger = logger;
    cluster.calls.handle('apps.fetchModule', (wanted: Wanted) =>
      this.#changes.run(() => this.#obtain(wanted)),
    );
    cluster.calls.handle(
      'apps.readModule',
      async ({ path, at }: { path: string; at: number }): Promise<Piece> => {
        const bytes = await modules.read(path).catch((error) => {
          throw new BrokerError('resourceNotFound', messageOf(error));
        });
        return { hash: hashOf(bytes), sizeBytes: bytes.length, bytes: bytes.subarray(at, at + PIECE_BYTES) };
      },
    );
  }

  /** It resolves once the nodes that answer have it. The others fetch it when they return. */
  async install(path: string, bytes: Buffer<ArrayBuffer>) {
    const hash = hashOf(bytes);
    const { values } = this.#cluster;
    const { entrypoints } = await this.#changes.run(async () => {
      const facts = await this.#modules.install(path, bytes);
      for (;;) {
        const index = values.get(INDEX_KEY) as Index | undefined;
        const others = (index ?? []).filter(([listed]) => listed !== path);
        if (others.length >= MAX_INDEXED)
          throw new AppError('limit', `A cluster keeps ${MAX_INDEXED} modules.`);
        if (await values.swap(INDEX_KEY, index, [...others, [path, hash]])) return facts;
      }
    });
    await tellOthers(this.#cluster, 'apps.fetchModule', { path, hash });
    return { path, sizeBytes: bytes.length, entrypoints };
  }

  /** Fetches the installed modules that this node lacks or has an older one of, and those of `paths` that it lacks. */
  catchUp(paths: readonly string[]): Promise<void> {
    return this.#changes.run(async () => {
      const hashes = new Map(this.#cluster.values.get(INDEX_KEY) as Index | undefined);
      for (const path of new Set([...hashes.keys(), ...paths]))
        await this.#obtain({ path, hash: hashes.get(path) });
    });
  }

  /** False if this node has only another version than the one that was installed last. */
  async isCurrent(path: string): Promise<boolean> {
    const hash = new Map(this.#cluster.values.get(INDEX_KEY) as Index | undefined).get(path);
    return hash === undefined || this.#has({ path, hash });
  }

  #has({ path, hash }: Wanted): Promise<boolean> {
    return this.#modules.read(path).then(
      (bytes) => !hash || hashOf(bytes) === hash,
      () => false,
    );
  }

  async #obtain(wanted: Wanted): Promise<void> {
    if (await this.#has(wanted)) return;
    for (const nodeId of upNodeIds(this.#cluster).filter((id) => id !== this.#cluster.selfId)) {
      const bytes = await this.#fetch(nodeId, wanted).catch(() => undefined);
      if (bytes === undefined) continue;
      await this.#modules.install(wanted.path, bytes).catch((error) => {
        this.#logger.warn({ module: wanted.path }, `Cannot keep a copy of a module. ${messageOf(error)}`);
      });
      return;
    }
  }

  async #fetch(nodeId: NodeId, { path, hash }: Wanted): Promise<Buffer<ArrayBuffer> | undefined> {
    const read = (at: number) => this.#cluster.calls.call<Piece>(nodeId, 'apps.readModule', { path, at });
    const first = await read(0);
    if (hash && first.hash !== hash) return undefined;
    const pieces = [first.bytes];
    for (let at = PIECE_BYTES; at < first.sizeBytes; at += PIECE_BYTES) pieces.push((await read(at)).bytes);
    const bytes = Buffer.concat(pieces);
    return hashOf(bytes) === first.hash ? bytes : undefined;
  }
}
