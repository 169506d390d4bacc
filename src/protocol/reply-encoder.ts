import { viewOf, writeU64 } from '../base/integers.js';
import { FrameFormat } from '../kernel/layouts.js';
import { Writer } from './codec/writer.js';
import {
  type ConsumerOffset,
  type Duplicate,
  type FetchSection,
  NO_PARTITION,
  type PollResult,
  type SendReceipt,
} from './commands.js';
import { isClassic, pollHeaderBytes, statusIn } from './dialects.js';
import type { BrokerError } from './errors.js';
import { fetchSectionHeader } from './fetch.js';
import {
  ClassicFrame,
  EvictionHeader,
  EvictionReason,
  FrameType,
  Header,
  hasResultSection,
  Operation,
  PollHeader,
  ReplyHeader,
} from './frames.js';
import { ProtocolVersion } from './releases.js';
import type { WireRequest } from './wire-request.js';

/** Small, because a reply that a client is slow to read keeps its whole chunk alive. */
const CHUNK_BYTES = 16 * 1024;
const RESULT_SECTION_BYTES = 4;
const SEND_REPLY_BYTES = 24;
const DUPLICATE_BYTES = 12;
const OFFSET_REPLY_BYTES = 20;

// Replies are cut from a chunk of zeros, each byte of which is used once.
let chunk = new ArrayBuffer(CHUNK_BYTES);
let chunkView = new DataView(chunk);
let chunkUsedBytes = 0;

/** It may replace `chunk` and `chunkView`. */
function claim(length: number): number {
  if (chunkUsedBytes + length > chunk.byteLength) {
    chunk = new ArrayBuffer(Math.max(CHUNK_BYTES, length));
    chunkView = new DataView(chunk);
    chunkUsedBytes = 0;
  }
  chunkUsedBytes += length;
  return chunkUsedBytes - length;
}

function claimedFrom(at: number): Uint8Array {
  return new Uint8Array(chunk, at, chunkUsedBytes - at);
}

/** What a successful reply has in front of its payload. */
function prefixBytes(request: WireRequest): number {
  if (isClassic(request.dialect)) return ClassicFrame.sizeBytes;
  return Header.sizeBytes + (hasResultSection(request.operation) ? RESULT_SECTION_BYTES : 0);
}

/** The header's bytes must be zeros. A write that succeeded has a positive `commit`. */
function writeHeader(
  view: DataView,
  at: number,
  request: WireRequest,
  frameBytes: number,
  status: number,
  commit: number,
): void {
  if (isClassic(request.dialect)) {
    view.setUint32(at + ClassicFrame.statusAt, status, true);
    view.setUint32(at + ClassicFrame.replyLengthAt, frameBytes - ClassicFrame.sizeBytes, true);
    return;
  }
  view.setUint32(at + Header.frameBytesAt, frameBytes, true);
  view.setUint8(at + Header.typeAt, FrameType.reply);
  view.setUint32(at + ReplyHeader.statusAt, status, true);
  request.echo(view, at);
  if (commit === 0 || request.operation === Operation.byCode) return;
  writeU64(view, at + ReplyHeader.opAt, commit);
  writeU64(view, at + ReplyHeader.commitAt, commit);
  if (request.dialect.release >= 10) view.setUint8(at + ReplyHeader.finalAt, 1);
}

/** Returns where the reply starts. Its payload is the end of what has been claimed. */
function startReply(request: WireRequest, payloadBytes: number, commit: number): number {
  const frameBytes = prefixBytes(request) + payloadBytes;
  const at = claim(frameBytes);
  writeHeader(chunkView, at, request, frameBytes, 0, commit);
  return at;
}

export function emptyReply(request: WireRequest, commit: number): Uint8Array {
  return claimedFrom(startReply(request, 0, commit));
}

export function payloadReply(request: WireRequest, payload: Uint8Array, commit: number): Uint8Array {
  const reply = claimedFrom(startReply(request, payload.length, commit));
  reply.set(payload, reply.length - payload.length);
  return reply;
}

export function sendReply(request: WireRequest, receipt: SendReceipt, commit: number): Uint8Array {
  if (isClassic(request.dialect)) return emptyReply(request, commit);
  const duplicates = request.dialect.native ? receipt.duplicates : undefined;
  const payloadBytes = SEND_REPLY_BYTES + (duplicates?.length ?? 0) * DUPLICATE_BYTES;
  const at = startReply(request, payloadBytes, commit);
  const payloadAt = chunkUsedBytes - payloadBytes;
  chunkView.setUint32(payloadAt, 1, true);
  chunkView.setUint32(payloadAt + 4, receipt.streamId, true);
  chunkView.setUint32(payloadAt + 8, receipt.topicId, true);
  chunkView.setUint32(payloadAt + 12, receipt.partitionId, true);
  writeU64(chunkView, payloadAt + 16, receipt.firstOffset);
  if (duplicates !== undefined) writeDuplicates(duplicates, payloadAt + SEND_REPLY_BYTES);
  return claimedFrom(at);
}

function writeDuplicates(duplicates: readonly Duplicate[], startAt: number): void {
  for (const [number, { index, offset }] of duplicates.entries()) {
    chunkView.setUint32(startAt + number * DUPLICATE_BYTES, index, true);
    writeU64(chunkView, startAt + number * DUPLICATE_BYTES + 4, offset);
  }
}

export function offsetReply(request: WireRequest, offset: ConsumerOffset): Uint8Array {
  const at = startReply(request, OFFSET_REPLY_BYTES, 0);
  const payloadAt = chunkUsedBytes - OFFSET_REPLY_BYTES;
  chunkView.setUint32(payloadAt, offset.partitionId, true);
  writeU64(chunkView, payloadAt + 4, offset.currentOffset);
  writeU64(chunkView, payloadAt + 12, offset.storedOffset);
  return claimedFrom(at);
}

function writePollHeaders(
  view: DataView,
  at: number,
  request: WireRequest,
  result: PollResult,
  frameBytes: number,
): void {
  writeHeader(view, at, request, frameBytes, 0, 0);
  const pollAt = at + prefixBytes(request);
  // Classic clients know no such marker, and would take it for a partition.
  const unknownMarker = result.partitionId === NO_PARTITION && isClassic(request.dialect);
  view.setUint32(pollAt + PollHeader.partitionAt, unknownMarker ? 0 : result.partitionId, true);
  writeU64(view, pollAt + PollHeader.currentOffsetAt, result.messages.currentOffset);
  view.setUint32(pollAt + PollHeader.countAt, result.messages.count, true);
  if (request.dialect.release < 10) return;
  writeU64(view, pollAt + PollHeader.contextAt, result.context.incarnation);
  writeU64(view, pollAt + PollHeader.contextAt + 8, result.context.ownerGeneration);
  writeU64(view, pollAt + PollHeader.contextAt + 16, result.context.metadataCommit);
  if (request.dialect.format !== FrameFormat.keyed) return;
  writeU64(view, pollAt + PollHeader.nextOffsetAt, result.messages.nextOffset);
}

/** Each shard lends its messages from one buffer, so there are few of these. */
const viewsOfLentBytes = new WeakMap<Buffer, DataView>();

function lentView(bytes: Buffer): DataView {
  let view = viewsOfLentBytes.get(bytes);
  if (view === undefined) {
    view = viewOf(bytes);
    viewsOfLentBytes.set(bytes, view);
  }
  return view;
}

export function pollReply(request: WireRequest, result: PollResult): Uint8Array {
  const messages = result.messages;
  const headerBytes = prefixBytes(request) + pollHeaderBytes(request.dialect);
  if (messages.count === 0) {
    const at = claim(headerBytes);
    writePollHeaders(chunkView, at, request, result, headerBytes);
    return claimedFrom(at);
  }
  const view = lentView(messages.bytes);
  const at = messages.startAt - headerBytes;
  // Every size of header is a multiple of eight.
  for (let zeroAt = at; zeroAt < messages.startAt; zeroAt += 8) view.setFloat64(zeroAt, 0);
  writePollHeaders(view, at, request, result, messages.endAt - at);
  return new Uint8Array(view.buffer, view.byteOffset + at, messages.endAt - at);
}

/** A reply that lacks what only a shard knows, and where that goes; -1 if it has no such field. */
export interface ReplyTemplate {
  readonly head: Uint8Array;
  readonly lengthAt: number;
  readonly offsetAt: number;
  readonly countAt: number;
}

export function sendTemplate(request: WireRequest, receipt: SendReceipt, commit: number): ReplyTemplate {
  const head = sendReply(request, receipt, commit);
  return { head, lengthAt: -1, offsetAt: isClassic(request.dialect) ? -1 : head.length - 8, countAt: -1 };
}

/** `result` has no messages yet. */
export function pollTemplate(request: WireRequest, result: PollResult): ReplyTemplate {
  const pollAt = prefixBytes(request);
  return {
    head: pollReply(request, result),
    lengthAt: isClassic(request.dialect) ? ClassicFrame.replyLengthAt : Header.frameBytesAt,
    offsetAt: pollAt + PollHeader.currentOffsetAt,
    countAt: pollAt + PollHeader.countAt,
  };
}

export function fetchReply(request: WireRequest, sections: readonly FetchSection[]): Uint8Array[] {
  const writer = new Writer();
  writer.zeros(prefixBytes(request));
  writer.u32(sections.length);
  const bodies: Uint8Array[] = [];
  let bodyBytes = 0;
  for (const { partitionId, context, error, messages } of sections) {
    const { count, currentOffset, nextOffset } = messages;
    const messageBytes = count === 0 ? 0 : messages.endAt - messages.startAt;
    const status = error === undefined ? 0 : statusIn(request.dialect, error);
    fetchSectionHeader.write(writer, {
      partitionId,
      status,
      currentOffset,
      count,
      context,
      nextOffset,
      messageBytes,
    });
    if (count > 0) bodies.push(messages.bytes.subarray(messages.startAt, messages.endAt));
    bodyBytes += messageBytes;
  }
  writeHeader(writer.view, 0, request, writer.at + bodyBytes, 0, 0);
  return [writer.written(), ...bodies];
}

const MAX_ERROR_CHARACTERS = 2000;

/** Iggy's errors are bare numbers. Galgo's client also gets the message, as the body. */
function textFor(native: boolean, error: BrokerError): Buffer {
  return Buffer.from(native ? error.message.slice(0, MAX_ERROR_CHARACTERS) : '');
}

export function errorReply(request: WireRequest, error: BrokerError): Uint8Array {
  const text = textFor(request.dialect.native, error);
  const headerBytes = isClassic(request.dialect) ? ClassicFrame.sizeBytes : Header.sizeBytes;
  const at = claim(headerBytes + text.length);
  const status = statusIn(request.dialect, error, request.command?.kind);
  writeHeader(chunkView, at, request, headerBytes + text.length, status, 0);
  const reply = claimedFrom(at);
  reply.set(text, headerBytes);
  return reply;
}

const REASONS: Partial<Record<BrokerError['code'], number>> = {
  ...EvictionReason,
  tokenExpired: EvictionReason.invalidToken,
  invalidUsername: EvictionReason.invalidCredentials,
  invalidPassword: EvictionReason.invalidCredentials,
  invalidUtf8: EvictionReason.invalidFormat,
};

export function hasEvictionReason(error: BrokerError): boolean {
  return error.code in REASONS;
}

/** `client` is any request of the connection. */
export function eviction(client: WireRequest, error: BrokerError): Uint8Array {
  const text = textFor(client.dialect.native, error);
  const at = claim(Header.sizeBytes + text.length);
  chunkView.setUint32(at + Header.frameBytesAt, Header.sizeBytes + text.length, true);
  chunkView.setUint8(at + Header.typeAt, FrameType.eviction);
  client.echoClient(chunkView, at + EvictionHeader.clientAt);
  if (error.code === 'incompatibleProtocolVersion') {
    chunkView.setUint32(at + EvictionHeader.maxVersionAt, ProtocolVersion.preRelease, true);
    chunkView.setUint32(at + EvictionHeader.minVersionAt, ProtocolVersion.oldest, true);
  }
  if (client.dialect.native) chunkView.setUint32(at + EvictionHeader.statusAt, error.status, true);
  chunkView.setUint8(at + EvictionHeader.reasonAt, REASONS[error.code] ?? EvictionReason.invalidCommand);
  const frame = claimedFrom(at);
  frame.set(text, Header.sizeBytes);
  return frame;
}
