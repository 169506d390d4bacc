/** The small keys of a cluster in etcd, which every node watches and reads whole. Each holds JSON. */
import type { NodeId } from '../../shards/roles.js';
import { type Condition, type Stored, under, type Write } from '../etcd/etcd.js';
import type { Position } from './entries.js';

/** Of all that a cluster keeps in etcd. */
export const CLUSTER_VERSION = 1;

export interface Manifest {
  /** Of the last entry in the snapshot. */
  readonly number: number;
  readonly folder: string;
  readonly chunkCount: number;
  readonly bytes: number;
  readonly keyId: string | undefined;
}

/** A running process's claim to a node's name. */
export interface Claim {
  /** Random, for each process. */
  readonly run: string;
  /** Its machine, boot and directory, hashed. */
  readonly place: string;
  /** The one that it has, or will have once it has joined. */
  readonly incarnation: number;
  readonly keyIds: readonly string[];
  /** Fingerprints of the authorities that it trusts for links. */
  readonly authorities: readonly string[];
}

/** A node's word that etcd lacks entries which it has applied. */
export interface Offer {
  readonly clusterId: string;
  readonly node: NodeId;
  readonly number: number;
  readonly lostNodes: readonly string[];
}

/** How nodes prove who they are. `hash` is the secret's, by scrypt. */
export interface SecretCheck {
  readonly salt: string;
  readonly hash: string | undefined;
  readonly usesTls: boolean;
}

type Keys = {
  cluster: { readonly id: string; readonly version: number };
  secret: SecretCheck;
  head: Position;
  snapshot: Manifest;
} & Record<`claims/${string}`, Claim> &
  Record<`offers/${NodeId}`, Offer> &
  /** The number of an entry that a node wants others to confirm, and of the last that it has confirmed. */
  Record<`${'asked' | 'confirmed'}/${NodeId}`, number>;

const FOLDER = 'board';
const encode = (value: unknown) => Buffer.from(JSON.stringify(value));

export const BOARD = under(FOLDER);
export const boardFolder = (name: 'offers' | 'asked' | 'confirmed') => under(`${FOLDER}/${name}`);

export function post<Key extends keyof Keys>(key: Key, value: Keys[Key], lease?: string): Write {
  return { put: `${FOLDER}/${key}`, value: encode(value), ...(lease && { lease }) };
}

export function isPosted<Key extends keyof Keys>(key: Key, value: Keys[Key] | undefined): Condition {
  return { key: `${FOLDER}/${key}`, value: value === undefined ? undefined : encode(value) };
}

export class Board {
  /** etcd's, when it was read. */
  readonly revision: number;
  readonly #keys: Map<string, Stored>;

  constructor(revision = 0, found: readonly Stored[] = []) {
    this.revision = revision;
    const own = found.filter(({ key }) => key.startsWith(BOARD.from));
    this.#keys = new Map(own.map((stored) => [stored.key.slice(BOARD.from.length), stored]));
  }

  get<Key extends keyof Keys>(key: Key): Keys[Key] | undefined {
    const stored = this.#keys.get(key);
    return stored && JSON.parse(stored.value.toString());
  }

  /** By what follows the folder in their keys. */
  all<Folder extends 'claims' | 'offers' | 'asked'>(
    folder: Folder,
  ): Map<string, Keys[`${Folder}/${number}`]> {
    const found = [...this.#keys].filter(([key]) => key.startsWith(`${folder}/`));
    return new Map(
      found.map(([key, { value }]) => [key.slice(folder.length + 1), JSON.parse(value.toString())]),
    );
  }

  /** When the key, or else any, was last written. */
  writtenAt(key?: keyof Keys): number {
    if (key !== undefined) return this.#keys.get(key)?.revision ?? 0;
    return Math.max(0, ...Array.from(this.#keys.values(), ({ revision }) => revision));
  }
}
