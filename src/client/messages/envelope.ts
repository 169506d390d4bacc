/** What happens to a payload between its codec and the wire: compression, and then encryption. */
import { createCipheriv, createDecipheriv, createSecretKey, type KeyObject, randomBytes } from 'node:crypto';
import zlib from 'node:zlib';
import { ClientError, choiceOption, invalidArgument, numberOption } from '../errors.js';
import type { Payload } from './batch.js';
import { encodeHeaders } from './headers.js';

export const COMPRESSION_HEADER = 'galgo-compression';
const COMPRESSIONS = ['gzip', 'brotli', 'zstd'] as const;
export type Compression = (typeof COMPRESSIONS)[number];

type Transform = (input: Payload, options?: { maxOutputLength: number }) => Buffer;

const zstd = zlib as { zstdCompressSync?: Transform; zstdDecompressSync?: Transform };
// Brotli's default quality, 11, is for files that are compressed once, and is far too slow here.
const BROTLI = { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 4 } };
const ALGORITHMS: Record<Compression, { compress: Transform | undefined; expand: Transform | undefined }> = {
  gzip: { compress: zlib.gzipSync, expand: zlib.gunzipSync },
  brotli: {
    compress: zlib.brotliCompressSync && ((input) => zlib.brotliCompressSync(input, BROTLI)),
    expand: zlib.brotliDecompressSync,
  },
  zstd: { compress: zstd.zstdCompressSync, expand: zstd.zstdDecompressSync },
};

function transformOf(name: Compression, direction: 'compress' | 'expand'): Transform {
  const transform = ALGORITHMS[choiceOption('compression', name, COMPRESSIONS)][direction];
  if (transform === undefined)
    throw invalidArgument(`${name} needs Node${name === 'zstd' ? ' 22.15 or later' : ''}.`);
  return transform;
}

export function expansionLimit(maxExpandedBytes: number | undefined): number {
  return numberOption('maxExpandedBytes', maxExpandedBytes, 64 * 1024 * 1024, 1, 2 ** 31);
}

export function expand(name: unknown, payload: Buffer, maxBytes: number): Buffer {
  try {
    return transformOf(name as Compression, 'expand')(payload, { maxOutputLength: maxBytes });
  } catch (cause) {
    const isTooLarge = (cause as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE';
    const why = isTooLarge ? `it exceeds maxExpandedBytes (${maxBytes}).` : (cause as Error).message;
    throw new ClientError('undecodableMessage', `A message cannot be expanded: ${why}`, { cause });
  }
}

const NONCE_BYTES = 12;
const TAG_BYTES = 16;
export const CIPHER_OVERHEAD_BYTES = NONCE_BYTES + TAG_BYTES;

/** AES-256-GCM as Iggy's Rust SDK lays it out: nonce, ciphertext, tag. Payload and headers go separately. */
export class Cipher {
  readonly #key: KeyObject;

  constructor(key: Uint8Array | string) {
    const bytes = typeof key === 'string' ? Buffer.from(key, 'base64') : key;
    if (bytes?.length !== 32) throw invalidArgument('encryptionKey must be 32 bytes, or their base64.');
    this.#key = createSecretKey(bytes);
  }

  encrypt(plain: Payload): Buffer {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.#key, nonce);
    return Buffer.concat([nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
  }

  decrypt(sealed: Buffer): Buffer {
    try {
      if (sealed.length < CIPHER_OVERHEAD_BYTES) throw new Error('It is too short.');
      const decipher = createDecipheriv('aes-256-gcm', this.#key, sealed.subarray(0, NONCE_BYTES));
      decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
      return Buffer.concat([decipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
    } catch (cause) {
      const message = 'A message cannot be decrypted: it has another key, or none, or was altered.';
      throw new ClientError('undecodableMessage', message, { cause });
    }
  }
}

export interface Wrapped {
  readonly payload: Payload;
  readonly headers: Uint8Array | undefined;
}

/** Undefined if messages go as they are. A key stays readable, as the broker compacts by it. */
export function wrapperFor(compression: Compression | undefined, key: Uint8Array | string | undefined) {
  if (compression === undefined && key === undefined) return undefined;
  const compress = compression === undefined ? undefined : transformOf(compression, 'compress');
  const cipher = key === undefined ? undefined : new Cipher(key);
  const marker = encodeHeaders({ [COMPRESSION_HEADER]: compression });
  return (plain: Payload, plainHeaders: Uint8Array | undefined): Wrapped => {
    let [payload, headers] = [plain, plainHeaders];
    const compressed = compress?.(plain);
    if (compressed && compressed.length + marker.length < Buffer.byteLength(plain)) {
      payload = compressed;
      headers = headers ? Buffer.concat([headers, marker]) : marker;
    }
    if (cipher === undefined) return { payload, headers };
    return {
      payload: cipher.encrypt(payload),
      headers: headers?.length ? cipher.encrypt(headers) : undefined,
    };
  };
}
