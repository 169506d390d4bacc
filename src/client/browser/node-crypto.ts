/** What the client uses of `node:crypto`. Web Crypto's AES answers later, and a message's `value` cannot wait. */
import { gcm } from '@noble/ciphers/aes';

const TAG_BYTES = 16;

export const randomFillSync = (target: Int32Array<ArrayBuffer>) => crypto.getRandomValues(target);
export const randomBytes = (count: number) => crypto.getRandomValues(Buffer.alloc(count));
export const createSecretKey = (bytes: Uint8Array) => Uint8Array.from(bytes);

/** For one `update`, which is all that the client makes. */
export function createCipheriv(_algorithm: 'aes-256-gcm', key: Uint8Array, nonce: Uint8Array) {
  let sealed: Uint8Array;
  return {
    update(plain: Uint8Array | string) {
      sealed = gcm(key, nonce).encrypt(typeof plain === 'string' ? Buffer.from(plain) : plain);
      return sealed.subarray(0, -TAG_BYTES);
    },
    final: () => new Uint8Array(),
    getAuthTag: () => sealed.subarray(-TAG_BYTES),
  };
}

/** For `setAuthTag` and then one `update`, which checks the tag. */
export function createDecipheriv(_algorithm: 'aes-256-gcm', key: Uint8Array, nonce: Uint8Array) {
  let tag: Uint8Array;
  return {
    setAuthTag(given: Uint8Array) {
      tag = given;
    },
    update: (encrypted: Uint8Array) => gcm(key, nonce).decrypt(Buffer.concat([encrypted, tag])),
    final: () => new Uint8Array(),
  };
}
