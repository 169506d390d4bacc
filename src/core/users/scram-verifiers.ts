/** What a server keeps of a password to check SCRAM (RFC 5802) with. */
import { createHash, createHmac, pbkdf2, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';

export const SCRAM_HASH_BYTES = { sha256: 32, sha512: 64 } as const;
export type ScramHash = keyof typeof SCRAM_HASH_BYTES;

/** Kafka's own default. A client repeats this work on every connection. */
export const SCRAM_ITERATIONS = 4096;
export const SCRAM_SALT_BYTES = 16;

/** In base64, as is the salt. */
export interface ScramKeys {
  readonly storedKey: string;
  readonly serverKey: string;
}

export interface ScramVerifiers extends Readonly<Record<ScramHash, ScramKeys>> {
  readonly salt: string;
  readonly iterations: number;
}

export async function scramVerifiers(password: string): Promise<ScramVerifiers> {
  const salt = randomBytes(SCRAM_SALT_BYTES);
  const keysFor = async (hash: ScramHash) => {
    const salted = await promisify(pbkdf2)(password, salt, SCRAM_ITERATIONS, SCRAM_HASH_BYTES[hash], hash);
    const clientKey = createHmac(hash, salted).update('Client Key').digest();
    return {
      storedKey: createHash(hash).update(clientKey).digest('base64'),
      serverKey: createHmac(hash, salted).update('Server Key').digest('base64'),
    };
  };
  return {
    salt: salt.toString('base64'),
    iterations: SCRAM_ITERATIONS,
    sha256: await keysFor('sha256'),
    sha512: await keysFor('sha512'),
  };
}
