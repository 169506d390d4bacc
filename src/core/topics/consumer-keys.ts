/** The numbers that stored offsets are filed under. They are on disk, so they must never change. */
import { murmur3, xxh32 } from '../../kernel/key-hash.js';
import { FIRST_EXTERNAL_KEY, FIRST_GROUP_KEY, KEY_RANGE } from '../../log/offset-store.js';

/** A numbered consumer's key is its number. A name gets 52 bits of hash, so that no two are likely to meet. */
export function namedConsumerKey(name: string): number {
  const bytes = Buffer.from(name);
  return 2 ** 52 + (murmur3(bytes) >>> 12) * KEY_RANGE + xxh32(bytes);
}

export function groupKey(groupId: number): number {
  return FIRST_GROUP_KEY + groupId;
}

/** Apart from the group's own, as nothing checks what is stored here. */
export function externalGroupKey(groupId: number): number {
  return FIRST_EXTERNAL_KEY + groupId;
}
