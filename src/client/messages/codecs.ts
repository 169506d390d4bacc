import { createRequire } from 'node:module';
import type { Packr } from 'msgpackr';
import { invalidArgument } from '../errors.js';
import type { Payload } from './batch.js';

export interface Encoder<T> {
  /** A string goes as UTF-8. The result is copied before the next call. */
  encode(value: T): Payload;
}

export interface Decoder<T> {
  decode(payload: Buffer): T;
}

export interface Codec<Sent, Received = Sent> extends Encoder<Sent>, Decoder<Received> {}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
const bytes: Codec<Payload, Buffer> = { encode: (value) => value, decode: (payload) => payload };
const string: Codec<string> = { encode: (value) => value, decode: (payload) => utf8.decode(payload) };

/** `T` is taken on trust, unless `check` (such as a schema's `parse`) vouches for each value read. */
function json<T = unknown>(check = (value: unknown) => value as T): Codec<T> {
  return {
    encode(value) {
      const text = JSON.stringify(value);
      if (text === undefined) throw invalidArgument(`JSON cannot hold a value of type ${typeof value}.`);
      return text;
    },
    decode: (payload) => check(JSON.parse(utf8.decode(payload).replace(/^\uFEFF/, ''))),
  };
}

/** Plain MessagePack, which any language reads. */
function msgpack<T = unknown>(check = (value: unknown) => value as T): Codec<T> {
  // Loaded here, so that programs without it start sooner.
  const library = createRequire(import.meta.url)('msgpackr') as { Packr: typeof Packr };
  const packr = new library.Packr({ useRecords: false, variableMapSize: true });
  return { encode: (value) => packr.pack(value), decode: (payload) => check(packr.unpack(payload)) };
}

export const codecs = { bytes, string, json, msgpack } as const;
