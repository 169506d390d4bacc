/** The numbers that stored offsets are filed under. They are on disk, so they must never change. */
import { murmur3, xxh32 } from '../../kernel/key-hash.js';

const ID_SPACE = 2 ** 32;

/** A numbered consumer's key is its number. A name gets 52 bits of hash, so that no two are likely to meet. */
export function namedConsumerKey(name: string): number {
  const bytes = Buffer.from(name);
  return 2 ** 52 + (murmur3(bytes) >>> 12) * ID_SPACE + xxh32(bytes);
}

export function groupKey(groupId: number): number {
  return ID_SPACE + groupId;
}

/** Apart from the group's own, as nothing checks what is stored here. */
export function externalGroupKey(groupId: number): number {
  return 2 * ID_SPACE + groupId;
}
