import { createRequire } from 'node:module';
import type { Packr } from 'msgpackr';
import { ClientError, invalidArgument } from '../errors.js';
import { optionCheck } from '../warnings.js';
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
const BYTE_ORDER_MARK = 0xfeff;

/** The lenient decoder is the faster one, and leaves a replacement character wherever the strict one would throw. */
function textOf(payload: Buffer): string {
  if (!Buffer.isBuffer(payload)) return utf8.decode(payload);
  const text = payload.toString();
  return text.includes('\ufffd') ? utf8.decode(payload) : text;
}

const copyingDecoders = new WeakSet<Decoder<unknown>['decode']>([textOf]);

/** False only if the values of `codec` are known to hold no view of their payloads. */
export function mayKeepPayload(codec: Decoder<unknown>): boolean {
  return !copyingDecoders.has(codec.decode);
}

const bytes: Codec<Payload, Buffer> = { encode: (value) => value, decode: (payload) => payload };
const string: Codec<string> = { encode: (value) => value, decode: textOf };

export interface CodecOptions {
  /** Refuses to send what a reader with this codec would refuse. It costs a decoding for each message. */
  readonly checkOnSend?: boolean | undefined;
}

const checkOptions = optionCheck<CodecOptions>('A codec', { checkOnSend: true });

/** The check sees what a reader will, not what was given: JSON turns a date into a string, and NaN into null. */
function withOptions<T>(codec: Codec<T>, options: CodecOptions | undefined): Codec<T> {
  checkOptions(options);
  if (!options?.checkOnSend) return codec;
  return {
    encode(value) {
      const payload = codec.encode(value);
      try {
        codec.decode(Buffer.from(payload));
      } catch (cause) {
        const why = cause instanceof Error ? cause.message : String(cause);
        throw new ClientError('invalidArgument', `The value fails its codec's check: ${why}`, { cause });
      }
      return payload;
    },
    decode: codec.decode,
  };
}

function toJson(value: unknown): string {
  const text = JSON.stringify(value);
  if (text === undefined) throw invalidArgument(`JSON cannot hold a value of type ${typeof value}.`);
  return text;
}

/** `T` is taken on trust, unless `check` (such as a schema's `parse`) vouches for each value read. */
function json<T = unknown>(check = (value: unknown) => value as T, options?: CodecOptions): Codec<T> {
  const decode = (payload: Buffer) => {
    const text = textOf(payload);
    return check(JSON.parse(text.charCodeAt(0) === BYTE_ORDER_MARK ? text.slice(1) : text));
  };
  copyingDecoders.add(decode);
  return withOptions<T>({ encode: toJson, decode }, options);
}

/** Plain MessagePack, which any language reads. */
function msgpack<T = unknown>(check = (value: unknown) => value as T, options?: CodecOptions): Codec<T> {
  // Loaded here, so that programs without it start sooner.
  const library = createRequire(import.meta.url)('msgpackr') as { Packr: typeof Packr };
  const packr = new library.Packr({ useRecords: false, variableMapSize: true });
  const decode = (payload: Buffer) => check(packr.unpack(payload));
  return withOptions({ encode: (value) => packr.pack(value), decode }, options);
}

export const codecs = { bytes, string, json, msgpack } as const;
