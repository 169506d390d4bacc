import {
  type CipherGCM,
  createCipheriv,
  createDecipheriv,
  createHmac,
  type DecipherGCM,
  randomFillSync,
} from 'node:crypto';
import { free } from '../base/owned-bytes.js';
import { copyShared } from '../base/shared-memory.js';
import { LogError } from './errors.js';

export const KEY_BYTES = 32;
const ID_BYTES = 8;
const SALT_BYTES = 24;
const PREFIX_BYTES = ID_BYTES + SALT_BYTES;
const TAG_BYTES = 16;
/** What encryption adds. */
export const ENCRYPTION_BYTES = PREFIX_BYTES + TAG_BYTES;
/** Node makes a new buffer for each piece. One of this size stays in the processor's cache. */
const PIECE_BYTES = 256 * 1024;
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
    const encrypted = Buffer.allocUnsafe(plain.length + ENCRYPTION_BYTES);
    this.encryptTo(encrypted, 0, plain, context);
    return encrypted;
  }

  /** Writes `ENCRYPTION_BYTES` more than `plain` has. */
  encryptTo(target: Buffer, at: number, plain: Uint8Array, context: Uint8Array): void {
    const prefix = target.subarray(at, at + PREFIX_BYTES);
    prefix.write(this.ids[0] as string, 'hex');
    prefix.set(nextSalt(), ID_BYTES);
    const cipher = createCipheriv(CIPHER, derive(this.#keys[0] as Uint8Array, prefix), NONCE).setAAD(context);
    transform(cipher, plain, target, at + PREFIX_BYTES);
    target.set(cipher.getAuthTag(), at + PREFIX_BYTES + plain.length);
  }

  /** Throws `WRONG_KEY` or `DAMAGED`, naming `file`. */
  decrypt(encrypted: Buffer, context: Uint8Array, file: string): Buffer {
    const plain = Buffer.allocUnsafe(Math.max(0, encrypted.length - ENCRYPTION_BYTES));
    this.decryptTo(plain, 0, encrypted, context, file);
    return plain;
  }

  /** The target may overlap `encrypted` if it starts no later. If this throws, what it wrote must not be used. */
  decryptTo(target: Buffer, at: number, encrypted: Buffer, context: Uint8Array, file: string): void {
    const id = keyIdOf(encrypted);
    const key = this.#keys[this.ids.indexOf(id)];
    if (key === undefined) throw this.lacking(id, file);
    try {
      const derived = derive(key, encrypted.subarray(0, PREFIX_BYTES));
      const decipher = createDecipheriv(CIPHER, derived, NONCE, { authTagLength: TAG_BYTES });
      decipher.setAAD(context).setAuthTag(encrypted.subarray(-TAG_BYTES));
      transform(decipher, encrypted.subarray(PREFIX_BYTES, -TAG_BYTES), target, at);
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

function transform(cipher: CipherGCM | DecipherGCM, input: Uint8Array, target: Buffer, at: number): void {
  for (let done = 0; done < input.length; done += PIECE_BYTES) {
    const piece = cipher.update(input.subarray(done, done + PIECE_BYTES));
    copyShared(target, at + done, piece, 0, piece.length);
    free(piece);
  }
  cipher.final();
}

/** Drawn many at a time, as a call for one costs as much as encrypting 10 KB. */
const salts = Buffer.alloc(128 * SALT_BYTES);
let usedSaltBytes = salts.length;

function nextSalt(): Buffer {
  if (usedSaltBytes === salts.length) {
    randomFillSync(salts);
    usedSaltBytes = 0;
  }
  usedSaltBytes += SALT_BYTES;
  return salts.subarray(usedSaltBytes - SALT_BYTES, usedSaltBytes);
}

function derive(key: Uint8Array, label: Uint8Array | string): Buffer {
  return createHmac('sha256', key).update(label).digest();
}
