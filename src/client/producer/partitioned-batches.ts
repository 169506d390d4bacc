import { type Batch, BatchBuilder, type Payload } from '../messages/batch.js';
import { encodeKey, type Key } from '../messages/keys.js';
import type { Router } from './router.js';

/** A message whose headers are encoded already. One with no payload is a tombstone, and has a key. */
export interface Encoded {
  readonly payload: Payload | null;
  readonly headers?: Uint8Array | undefined;
  readonly id?: bigint | undefined;
  readonly key?: Key | undefined;
}

export function addEncoded(builder: BatchBuilder, { payload, headers, id, key }: Encoded): void {
  if (payload === null) builder.addTombstone(key as Key, headers, id);
  else builder.add(payload, headers, id, key);
}

/** A batch for each partition that a key picks, in the messages' order. Those with no key are under `undefined`. */
export function batchesByKey(messages: Iterable<Encoded>, router: Router): Map<number | undefined, Batch> {
  const builders = new Map<number | undefined, BatchBuilder>();
  for (const message of messages) {
    const { key, headers } = message;
    const partitionId = key === undefined ? router.forHeaders(headers) : router.forKey(encodeKey(key));
    if (!builders.has(partitionId)) builders.set(partitionId, new BatchBuilder());
    addEncoded(builders.get(partitionId) as BatchBuilder, message);
  }
  return new Map(Array.from(builders, ([partitionId, builder]) => [partitionId, builder.seal()]));
}
