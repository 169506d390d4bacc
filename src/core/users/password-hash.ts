import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import type { ScramVerifiers } from './scram-verifiers.js';

/** Stored with its scrypt parameters, so a later release can raise them and still check old hashes. */
export interface PasswordHash {
  readonly cost: number;
  readonly blockSize: number;
  readonly parallelization: number;
  /** Hexadecimal, as is `key`. */
  readonly salt: string;
  readonly key: string;
  /** Only of a password that was set while Kafka's listener was on. */
  readonly scram?: ScramVerifiers;
}

const KEY_BYTES = 32;

/** A hash that no password matches. Checking it takes as long as checking a real one: 32 MiB of work. */
export function decoyHash(): PasswordHash {
  return {
    cost: 2 ** 15,
    blockSize: 8,
    parallelization: 1,
    salt: randomBytes(16).toString('hex'),
    key: randomBytes(KEY_BYTES).toString('hex'),
  };
}

export async function hashPassword(password: string): Promise<PasswordHash> {
  const fresh = decoyHash();
  return { ...fresh, key: (await deriveKey(password, fresh)).toString('hex') };
}

export async function passwordMatches(password: string, hash: PasswordHash): Promise<boolean> {
  return timingSafeEqual(await deriveKey(password, hash), Buffer.from(hash.key, 'hex'));
}

function deriveKey(password: string, hash: PasswordHash): Promise<Buffer> {
  const { cost, blockSize, parallelization } = hash;
  const options = { cost, blockSize, parallelization, maxmem: 256 * cost * blockSize };
  return new Promise((resolve, reject) => {
    scrypt(password, Buffer.from(hash.salt, 'hex'), KEY_BYTES, options, (error, key) =>
      error ? reject(error) : resolve(key),
    );
  });
}
