import { createCipheriv, createDecipheriv, createHmac, randomFillSync } from 'node:crypto';
import { LogError } from './errors.js';

export const KEY_BYTES = 32;
const ID_BYTES = 8;
const SALT_BYTES = 24;
const PREFIX_BYTES = ID_BYTES + SALT_BYTES;
const TAG_BYTES = 16;
const CIPHER = 'aes-256-gcm';
/** Each derived key encrypts once, so this never meets the same key twice. */
const NONCE = Buffer.alloc(12);

/**
 * AES-256-GCM. What it makes is the key's id, a random salt, the ciphertext and the tag. The salt derives a
 * key for that one use, so there is no counter that a crash or a restored backup could wind back.
 */
export class Keyring {
  /** The first one encrypts. */
  readonly ids: readonly string[];
  readonly #keys: readonly Uint8Array[];

  constructor(keys: readonly Uint8Array[] = []) {
    this.#keys = keys;
    this.ids = keys.map((key) => derive(key, 'galgo key id').toString('hex', 0, ID_BYTES));
  }

  get encrypts(): boolean {
    return this.#keys.length > 0;
  }

  /** `context` is not stored, and `decrypt` must be given the same. */
  encrypt(plain: Uint8Array, context: Uint8Array): Buffer {
    const prefix = Buffer.allocUnsafe(PREFIX_BYTES);
    prefix.write(this.ids[0] as string, 'hex');
    randomFillSync(prefix, ID_BYTES);
    const cipher = createCipheriv(CIPHER, derive(this.#keys[0] as Uint8Array, prefix), NONCE).setAAD(context);
    return Buffer.concat([prefix, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
  }

  /** Throws `WRONG_KEY` or `DAMAGED`, naming `file`. */
  decrypt(encrypted: Buffer, context: Uint8Array, file: string): Buffer {
    const id = keyIdOf(encrypted);
    const key = this.#keys[this.ids.indexOf(id)];
    if (key === undefined) throw this.lacking(id, file);
    try {
      const derived = derive(key, encrypted.subarray(0, PREFIX_BYTES));
      const decipher = createDecipheriv(CIPHER, derived, NONCE, { authTagLength: TAG_BYTES });
      decipher.setAAD(context).setAuthTag(encrypted.subarray(-TAG_BYTES));
      const plain = decipher.update(encrypted.subarray(PREFIX_BYTES, -TAG_BYTES));
      decipher.final();
      return plain;
    } catch (error) {
      throw new LogError('DAMAGED', `${file} was altered after it was encrypted.`, { file }, error);
    }
  }

  lacking(id: string, file: string): LogError {
    const cause = this.encrypts
      ? `which is not among those given (${this.ids.join(', ')}). After a rotation, list the old keys after the new one`
      : 'and no key was given. Set encryption.key_file or GALGO_ENCRYPTION_KEY';
    return new LogError('WRONG_KEY', `${file} is encrypted with the key whose id is ${id}, ${cause}.`, {
      file,
    });
  }
}

export function keyIdOf(encrypted: Buffer): string {
  return encrypted.toString('hex', 0, ID_BYTES);
}

function derive(key: Uint8Array, label: Uint8Array | string): Buffer {
  return createHmac('sha256', key).update(label).digest();
}
