import { oversizeOf, type Parcel } from '../../protocol/rpc.js';
import { ClientError, invalidArgument } from '../errors.js';
import type { Decoder, Encoder } from '../messages/codecs.js';
import {
  Cipher,
  COMPRESSION_HEADER,
  type Compression,
  expand,
  expansionLimit,
  wrapperFor,
} from '../messages/envelope.js';
import {
  decodeTypedHeaders,
  encodeHeaders,
  type Headers,
  type HeadersToSend,
  plainHeaders,
} from '../messages/headers.js';
import type { OptionNames } from '../warnings.js';

export const NO_BYTES: Uint8Array = Buffer.alloc(0);

export interface ParcelOptions {
  /** For what this side sends. What it receives is expanded whatever this says. */
  readonly compression?: Compression | undefined;
  /** 32 bytes or their base64, the same on both sides. */
  readonly encryptionKey?: Uint8Array | string | undefined;
  readonly maxExpandedBytes?: number | undefined;
}

export const PARCEL_OPTIONS: OptionNames<ParcelOptions> = {
  compression: true,
  encryptionKey: true,
  maxExpandedBytes: true,
};

const asBuffer = (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

/** Turns one side's values into parcels, and the other side's parcels into values. */
export class Parcels<Sent, Received> {
  readonly #encoder: Encoder<Sent>;
  readonly #decoder: Decoder<Received>;
  readonly #wrap: ReturnType<typeof wrapperFor>;
  readonly #cipher: Cipher | undefined;
  readonly #maxExpandedBytes: number;

  constructor(encoder: Encoder<Sent>, decoder: Decoder<Received>, options: ParcelOptions) {
    const { compression, encryptionKey, maxExpandedBytes } = options;
    this.#encoder = encoder;
    this.#decoder = decoder;
    this.#wrap = wrapperFor(compression, encryptionKey);
    this.#cipher = encryptionKey === undefined ? undefined : new Cipher(encryptionKey);
    this.#maxExpandedBytes = expansionLimit(maxExpandedBytes);
  }

  pack(value: Sent, headersToSend?: HeadersToSend): Parcel {
    const encoded = this.#encoder.encode(value);
    if (typeof encoded !== 'string' && !(encoded instanceof Uint8Array)) {
      throw invalidArgument(`A payload must be a string or bytes, not ${typeof encoded}. Give a codec.`);
    }
    const plain = { payload: encoded, headers: headersToSend && encodeHeaders(headersToSend) };
    const { payload, headers = NO_BYTES } = this.#wrap?.(plain.payload, plain.headers) ?? plain;
    // A copy, since a codec may reuse its buffer before the call is written.
    const parcel = { headers, payload: Buffer.from(payload) };
    const problem = oversizeOf(parcel);
    if (problem) throw invalidArgument(problem);
    return parcel;
  }

  unpack(parcel: Parcel): { value: Received; headers: Headers } {
    const all: Headers =
      parcel.headers.length === 0 ? {} : plainHeaders(decodeTypedHeaders(this.#open(parcel.headers)));
    const { [COMPRESSION_HEADER]: compression, ...headers } = all;
    let payload = this.#open(parcel.payload);
    if (compression !== undefined) payload = expand(compression, payload, this.#maxExpandedBytes);
    try {
      return { value: this.#decoder.decode(payload), headers };
    } catch (cause) {
      throw new ClientError('undecodableMessage', `A payload cannot be decoded: ${String(cause)}`, { cause });
    }
  }

  #open(bytes: Uint8Array): Buffer {
    return this.#cipher?.decrypt(asBuffer(bytes)) ?? asBuffer(bytes);
  }
}
