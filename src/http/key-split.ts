/** Messages with keys of their own, in a send that names no partition, each go where their key routes. */
import { BatchBuilder } from '../client/messages/batch.js';
import { KEY_HASHES, type KeyHashName } from '../kernel/key-hash.js';
import { cursorOver, headersOf, idOf, keyOf, payloadOf } from './message-parts.js';

export interface SplitJob {
  readonly kind: 'split';
  readonly batch: Uint8Array;
  readonly keyHash: KeyHashName;
  readonly partitionCount: number;
}

export interface Part {
  /** Undefined for the messages without a key. */
  readonly partitionId: number | undefined;
  readonly batch: Uint8Array;
  /** Each message's place in the request. */
  readonly indexes: readonly number[];
}

const KEYLESS = -1;

/** Messages without a key come first, so that a compacted topic refuses them before anything is stored. */
export function splitByKey({ batch, keyHash, partitionCount }: SplitJob): Part[] {
  const hash = KEY_HASHES[keyHash];
  const parts = new Map<number, { builder: BatchBuilder; indexes: number[] }>();
  const message = cursorOver(batch);
  for (let index = 0; message.next(); index++) {
    const key = keyOf(message);
    const partitionId = key ? hash(key) % partitionCount : KEYLESS;
    const part = parts.get(partitionId) ?? { builder: new BatchBuilder(), indexes: [] };
    parts.set(partitionId, part);
    part.indexes.push(index);
    if (key && message.deleted) part.builder.addTombstone(key, headersOf(message), idOf(message));
    else part.builder.add(payloadOf(message), headersOf(message), idOf(message), key);
  }
  return [...parts]
    .sort(([one], [other]) => one - other)
    .map(([id, { builder, indexes }]) => ({
      partitionId: id === KEYLESS ? undefined : id,
      batch: builder.seal().bytes,
      indexes,
    }));
}
