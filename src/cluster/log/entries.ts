/** What the cluster's log holds, in etcd and in each node's copy. These shapes are stored: add to them, but never alter them. */
import { randomInt } from 'node:crypto';
import { inflateRawSync } from 'node:zlib';
import { Packr } from 'msgpackr';
import { deflate } from '../../base/deflate.js';
import type { Change, Snapshot } from '../../core/catalog/changes.js';
import type { Keyring } from '../../log/keyring.js';
import type { ClusterChange, ClusterSnapshot } from '../state/changes.js';

/** A number alone does not name an entry: a restored etcd gives it out again. */
export interface Position {
  readonly number: number;
  /** Random. */
  readonly token: number;
}

export interface Draft {
  /** `commit` is the catalog's count of changes with this one. */
  readonly catalog?: { readonly change: Change; readonly commit: number };
  readonly changes: readonly ClusterChange[];
}

export interface Entry extends Draft, Position {
  readonly previousToken: number;
}

export interface LogSnapshot {
  readonly number: number;
  /** Of the latest entries, ending with that of `number`. */
  readonly tokens: readonly number[];
  readonly catalog: Snapshot;
  readonly state: ClusterSnapshot;
}

export const newToken = (): number => randomInt(2 ** 47);

/** Undefined if `number` lies outside what is remembered. */
export function tokenAt(history: Pick<LogSnapshot, 'number' | 'tokens'>, number: number): number | undefined {
  return history.tokens[history.tokens.length - 1 - (history.number - number)];
}

/** Of the first byte. */
const Flag = { deflated: 1, encrypted: 2 } as const;
const DEFLATE_FROM_BYTES = 1024;
const codec = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });

export function seal(content: Entry | LogSnapshot, keyring: Keyring): Buffer {
  const packed = codec.pack(content);
  const isDeflated = packed.length >= DEFLATE_FROM_BYTES;
  const flags = Buffer.of((isDeflated ? Flag.deflated : 0) | (keyring.encrypts ? Flag.encrypted : 0));
  const plain = isDeflated ? deflate(packed) : packed;
  return Buffer.concat([flags, keyring.encrypts ? keyring.encrypt(plain, flags) : plain]);
}

export function unseal<Content extends Entry | LogSnapshot>(sealed: Buffer, keyring: Keyring): Content {
  const [flags = 0] = sealed;
  const body = sealed.subarray(1);
  const plain = flags & Flag.encrypted ? keyring.decrypt(body, Buffer.of(flags), "The cluster's log") : body;
  return codec.unpack(flags & Flag.deflated ? inflateRawSync(plain) : plain);
}
