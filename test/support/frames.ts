/** Iggy's wire, written out with literal positions and none of Galgo's code, so that each checks the other. */
import { xxh3 } from '@node-rs/xxhash';

/** Arrays are flattened, and a number is one byte. */
export const join = (...parts) =>
  Buffer.concat(
    parts.flat(9).map((part) => (typeof part === 'number' ? Buffer.of(part) : Buffer.from(part))),
  );

const littleEndian = (width) => (value) =>
  Buffer.from(
    BigInt(value)
      .toString(16)
      .padStart(width * 2, '0'),
    'hex',
  ).reverse();
export const [u16, u32, u64, u128] = [2, 4, 8, 16].map(littleEndian);
export const f32 = (value) => Buffer.from(Float32Array.of(value).buffer);
export const zeros = (length) => Buffer.alloc(length);
export const name = (text) => join(Buffer.byteLength(text), text);
export const sized = (...parts) => join(u32(join(parts).length), parts);
export const id = (value) => (typeof value === 'number' ? join(1, 4, u32(value)) : join(2, name(value)));
/** A user header or an option, with a string as its key. */
export const entry = (key, kind, value) => join(2, sized(key), kind, sized(value));

export const RELEASES = { '0.6': 6, '0.7': 7, '0.8': 8, '0.9': 9, '0.10': 10, galgo: 10 };
export const CLIENT_ID = u128(0x0f0e0d0c0b0a09080706050403020100n);
export const REQUEST_CHECKSUM = u128(0xfffefdfcfbfaf9f8f7f6f5f4f3f2f1f0n);

/** 256 bytes, with the given ones by position, and then the body. */
export function headed(type, fields, body) {
  const frame = join(zeros(256), body);
  for (const [at, bytes] of Object.entries({ 48: u32(frame.length), 60: type, ...fields })) {
    join(bytes).copy(frame, Number(at));
  }
  return frame;
}

export function requestFrame(dialect, { code, operation = 2, number = 77, context }, body = []) {
  if (RELEASES[dialect] < 9) return sized(u32(code), body);
  const fields = { 128: CLIENT_ID, 144: REQUEST_CHECKSUM, 168: u64(number), 176: operation };
  return headed(5, { ...fields, 196: u32(operation === 2 ? code : 0), 200: (context ?? []).map(u64) }, body);
}

export function loginFrame(dialect, credentials = [name('iggy'), name('secret')]) {
  const release = RELEASES[dialect];
  // Rust's SDK is two versions ahead of its server. Go's 0.8.0 makes that very number ambiguous.
  if (release < 9)
    return requestFrame(dialect, { code: 38 }, [credentials, sized(`0.${release + 2}.1`), u32(0)]);
  const sdk = [name(dialect === 'galgo' ? 'galgo' : 'rust'), name('1.0')];
  const version = release === 9 ? [u32(11264), sdk] : [u32(12288), sdk, zeros(32)];
  return requestFrame(dialect, { operation: 1, number: 0 }, [version, credentials, u32(0)]);
}

export const Format = { batched: 1, classic: 2, legacy: 3 };
/** Galgo's own format, in which a message may also have `key` and `deleted`. */
export const KEYED = 4;
export const formatOf = (dialect) => ({ 6: 3, 7: 2, 8: 2 })[RELEASES[dialect]] ?? 1;

const sealed = (...parts) => join(u64(xxh3.xxh64(join(parts))), parts);

function userHeaders(format, headers = []) {
  const entries = headers.map(([key, value]) => entry(key, 2, value));
  return join(format === Format.legacy ? entries.map((bytes) => bytes.subarray(1)) : entries);
}

/** A message is `{ id, origin, payload, headers: [[key, value]] }`, and once stored has an offset and a time. */
export function classicMessage(format, { id, offset = 0, timestamp = 0, origin, payload, headers }) {
  const headerBytes = userHeaders(format, headers);
  const lengths = [u32(headerBytes.length), u32(payload.length), format === Format.classic ? u64(0) : []];
  return sealed(u128(id), u64(offset), u64(timestamp), u64(origin), lengths, payload, headerBytes);
}

function batchChecksum(batch, frames) {
  const producer = batch[52] ? [1, batch.subarray(56, 66), batch.subarray(68, 72)] : [];
  const checksums = frames.map((frame) => frame.subarray(0, 8));
  return u64(xxh3.xxh64(join(batch.subarray(0, 40), batch.subarray(48, 52), producer, checksums)));
}

export function batch(messages, producer) {
  const origin = Math.min(...messages.map((message) => message.origin));
  const frames = messages.map((message, index) => {
    const headers = userHeaders(Format.batched, message.headers);
    const key = Buffer.from(message.key ?? '');
    const isWide = message.headers?.some(([, value]) => value.length === 0 || value.length > 255);
    const flags = message.flags ?? (message.deleted ? 1 : 0) + (isWide ? 2 : 0);
    const lengths = [u32(headers.length), u32(message.payload.length), u32(key.length), u32(flags)];
    return sealed(
      u128(message.id),
      u32(index),
      u32(message.origin - origin),
      lengths,
      message.payload,
      headers,
      key,
    );
  });
  const bytes = join(zeros(256), frames);
  join(u64(origin), u64(bytes.length), u64(0), u32(messages.length)).copy(bytes, 24);
  if (producer)
    join(u32(1), u64(producer.id), u16(producer.epoch), u16(0), u32(producer.sequence)).copy(bytes, 52);
  batchChecksum(bytes, frames).copy(bytes, 40);
  return bytes;
}

/** What follows a send's metadata. */
export function sendData(format, messages) {
  if (format === Format.batched || format === KEYED) return batch(messages);
  const frames = messages.map((message) => classicMessage(format, message));
  const index = frames.map((_, last) => [u32(0), u32(join(frames.slice(0, last + 1)).length), u64(0)]);
  return join(index, frames);
}

function mustMatch(found, expected, what) {
  if (!found.equals(expected)) throw new Error(`Wrong ${what}: ${found.toString('hex')}`);
}

function readHeaders(format, bytes) {
  const headers = [];
  let at = 0;
  const field = (hasKind) => {
    const kind = hasKind ? bytes[at++] : 2;
    if (kind < 1 || kind > 3) throw new Error(`Wrong header kind: ${kind}`);
    const startAt = at + 4;
    at = startAt + bytes.readUInt32LE(at);
    return kind === 3 ? bytes[startAt] === 1 : bytes.toString('utf8', startAt, at);
  };
  while (at < bytes.length) headers.push([field(format !== Format.legacy), field(true)]);
  return headers;
}

function readFrame(format, bytes) {
  const [lengthsAt, payloadAt] = { 1: [32, 48], 2: [48, 64], 3: [48, 56], 4: [32, 48] }[format];
  const headersAt = payloadAt + bytes.readUInt32LE(lengthsAt + 4);
  const keyAt = headersAt + bytes.readUInt32LE(lengthsAt);
  const frame = bytes.subarray(0, keyAt + (format === KEYED ? bytes.readUInt32LE(40) : 0));
  mustMatch(frame, sealed(frame.subarray(8)), 'message checksum');
  if (format !== KEYED)
    mustMatch(frame.subarray(lengthsAt + 8, payloadAt), zeros(payloadAt - lengthsAt - 8), 'reserved bytes');
  const id = frame.readBigUInt64LE(8) | (frame.readBigUInt64LE(16) << 64n);
  const headers = readHeaders(format, frame.subarray(headersAt, keyAt));
  const message = { id, payload: Buffer.from(frame.subarray(payloadAt, headersAt)), headers };
  if (keyAt < frame.length) message.key = frame.toString('utf8', keyAt);
  if (format === KEYED && frame[44] & 1) message.deleted = true;
  return { frame, message };
}

const numberAt = (bytes, at) => Number(bytes.readBigUInt64LE(at));

/** The messages of a poll's reply. It throws unless every checksum is right and every unused byte zero. */
export function readMessages(format, data) {
  const messages = [];
  for (let rest = data; rest.length > 0; ) {
    if (format !== Format.batched && format !== KEYED) {
      const { frame, message } = readFrame(format, rest);
      const [offset, timestamp, origin] = [24, 32, 40].map((at) => numberAt(frame, at));
      messages.push({ ...message, offset, timestamp, origin });
      rest = rest.subarray(frame.length);
      continue;
    }
    const head = rest.subarray(0, 256);
    const frames = [];
    rest = rest.subarray(256);
    while (frames.length < head.readUInt32LE(48)) {
      const { frame, message } = readFrame(format, rest);
      const offset = numberAt(head, 8) + frame.readUInt32LE(24);
      const origin = numberAt(head, 24) + frame.readUInt32LE(28);
      messages.push({ ...message, offset, timestamp: numberAt(head, 16), origin });
      frames.push(frame);
      rest = rest.subarray(frame.length);
    }
    mustMatch(
      head.subarray(32, 48),
      join(u64(join(head, frames).length), batchChecksum(head, frames)),
      'batch',
    );
    mustMatch(head.subarray(52), zeros(204), 'reserved bytes');
  }
  return messages;
}
