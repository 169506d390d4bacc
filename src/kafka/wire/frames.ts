/** The headers of requests and replies. */
import { malformed } from '../../protocol/codec/reader.js';
import type { Api } from './api.js';
import { ApiVersions } from './broker-apis.js';
import { string } from './fields.js';
import { KafkaReader } from './reader.js';
import { KafkaWriter } from './writer.js';

/** Big-endian. The client's id follows, and in flexible versions tagged fields. */
export const RequestHeader = {
  sizeAt: 0, // i32, of what follows it
  keyAt: 4, // i16
  versionAt: 6, // i16
  correlationIdAt: 8, // i32
  sizeBytes: 12,
} as const;

const TLS_HANDSHAKE = 0x1603;
/** Text that is read as a size is above this, as is any frame that a broker can be set to take. */
const MAX_PLAUSIBLE_BYTES = 2 ** 29;

/** The size of the frame whose first four bytes are at `at`. */
export function frameBytesAt(bytes: Buffer, at: number, minBytes: number): number {
  if (bytes.readUInt16BE(at) === TLS_HANDSHAKE)
    throw malformed('The client speaks TLS, but kafka.tls is off.');
  const frameBytes = RequestHeader.keyAt + bytes.readUInt32BE(at);
  if (frameBytes < minBytes || frameBytes > MAX_PLAUSIBLE_BYTES)
    throw malformed(
      `The client's bytes are not Kafka's protocol: they begin a frame of ${frameBytes} bytes. Other clients use tcp.address or http.address.`,
    );
  return frameBytes;
}

export interface DecodedRequest<Request> {
  readonly clientId: string;
  /** With a fault, as much as could be read. */
  readonly request: Request;
  readonly fault: string | undefined;
}

/** Bytes after the last field are passed over, as Kafka does. */
export function decodeRequest<Request>(
  api: Api<Request>,
  version: number,
  bytes: Buffer,
  at: number,
  endAt: number,
): DecodedRequest<Request> {
  const reader = new KafkaReader(bytes, at + RequestHeader.sizeBytes, endAt);
  const clientId = string.read(reader);
  reader.version = version;
  reader.isFlexible = version >= api.flexibleFrom;
  reader.skipTags();
  const request = api.request.read(reader);
  return { clientId, request, fault: reader.fault };
}

export function encodeReply<Reply>(
  api: Api<unknown, Reply>,
  version: number,
  correlationId: number,
  reply: Reply,
): Uint8Array[] {
  const writer = new KafkaWriter();
  writer.version = version;
  writer.isFlexible = version >= api.flexibleFrom;
  writer.int(correlationId, 4);
  // A client reads this one before it knows which versions there are.
  if (api.key !== ApiVersions.key) writer.noTags();
  api.reply.write(writer, reply);
  return writer.finish();
}

/** After SaslHandshake 0, SASL's tokens travel with only their size in front. */
export function encodeBareToken(token: Uint8Array): Uint8Array[] {
  const writer = new KafkaWriter();
  writer.bytes(token);
  return writer.finish();
}
