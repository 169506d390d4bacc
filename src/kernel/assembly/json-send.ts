// Reads the messages of Iggy's JSON envelope into a sealed batch. It refuses nothing: at whatever is wrong or
// unusual it gives up, and the general parser decides.
import {
  BatchedFrame,
  BatchHeader,
  FrameFlag,
  KeyedFrame,
  MAX_KEY_BYTES,
  MAX_PAYLOAD_BYTES,
  MAX_USER_HEADERS_BYTES,
} from '../layouts';
import { FIELD_HEAD_BYTES, KIND_NAMES, plainFieldEnd } from './json-headers';
import {
  Char,
  cursor,
  peek,
  seek,
  skipValue,
  take,
  takeBase64,
  takeId,
  takeName,
  takeWord,
} from './json-tokens';
import { clear } from './memory';
import { sealBatch } from './record';

/** Where the list of messages lay in the last envelope. The rest of it has not been checked. */
export let listAt: usize = 0;
export let listEnd: usize = 0;
export let hasKeys = false;

let nextIdLow: u64 = 0;
let idHigh: u64 = 0;

/** Messages without an id get consecutive ones from this random start. */
export function seedIds(low: u64, high: u64): void {
  nextIdLow = low;
  idHigh = high | 1;
}

/** The number of the kind that a string names, or 0. */
function takeKind(): u8 {
  if (!take(Char.quote) || peek() === 0 || load<u8>(cursor - 1) !== Char.quote) return 0;
  for (let index = 0; index < KIND_NAMES.length; index++) {
    if (takeWord(unchecked(KIND_NAMES[index])))
      return load<u8>(cursor) === Char.quote && take(Char.quote) ? u8(index + 1) : 0;
  }
  return 0;
}

/** A header's key or value. Like all that follow, it returns where its bytes end, or 0. */
function takeField(toAt: usize): usize {
  let kind: u8 = 0;
  let endAt: usize = 0;
  if (!take(Char.openObject)) return 0;
  do {
    if (kind === 0 && takeName('"kind"')) {
      kind = takeKind();
      if (kind === 0) return 0;
    } else {
      if (endAt !== 0 || !takeName('"value"')) return 0;
      endAt = takeBase64(toAt + FIELD_HEAD_BYTES);
      if (endAt === 0) return 0;
    }
  } while (take(Char.comma));
  if (endAt === 0 || !take(Char.closeObject)) return 0;
  store<u8>(toAt, kind);
  store<u32>(toAt, u32(endAt - toAt - FIELD_HEAD_BYTES), 1);
  return plainFieldEnd(toAt, endAt);
}

function takeHeaders(toAt: usize): usize {
  if (takeWord('null')) return toAt;
  if (!take(Char.openList)) return 0;
  if (take(Char.closeList)) return toAt;
  do {
    if (!take(Char.openObject) || !takeName('"key"')) return 0;
    toAt = takeField(toAt);
    if (toAt === 0 || !take(Char.comma) || !takeName('"value"')) return 0;
    toAt = takeField(toAt);
    if (toAt === 0 || !take(Char.closeObject)) return 0;
  } while (take(Char.comma));
  return take(Char.closeList) ? toAt : 0;
}

function takeKey(toAt: usize): usize {
  if (takeWord('null')) return toAt;
  const endAt = takeBase64(toAt);
  return endAt > toAt && endAt - toAt <= MAX_KEY_BYTES ? endAt : 0;
}

/** A frame has payload, headers and key in that order, so a value that comes before its turn is read afterwards. */
function takeSkipped(valueAt: usize, toAt: usize, isKey: bool): usize {
  if (valueAt === 0) return toAt;
  const resumeAt = cursor;
  seek(valueAt);
  const endAt = isKey ? takeKey(toAt) : takeHeaders(toAt);
  const next = peek();
  seek(resumeAt);
  return next === Char.comma || next === Char.closeObject ? endAt : 0;
}

function takeMessage(frameAt: usize, index: u32): usize {
  const payloadAt = frameAt + BatchedFrame.sizeBytes;
  const idAt = frameAt + BatchedFrame.idAt;
  let hasId = false;
  let isTombstone = false;
  let payloadEnd: usize = 0;
  let headersEnd: usize = 0;
  let skippedHeadersAt: usize = 0;
  let skippedKeyAt: usize = 0;
  if (!take(Char.openObject)) return 0;
  clear(frameAt, BatchedFrame.sizeBytes);
  do {
    if (!hasId && takeName('"id"')) {
      hasId = takeId(idAt) || (load<u8>(cursor - 1) !== Char.quote && takeWord('null'));
      if (!hasId) return 0;
    } else if (payloadEnd === 0 && takeName('"payload"')) {
      payloadEnd = takeBase64(payloadAt);
      if (payloadEnd === 0) return 0;
    } else if (headersEnd === 0 && skippedHeadersAt === 0 && takeName('"user_headers"')) {
      if (payloadEnd === 0) skippedHeadersAt = cursor;
      else headersEnd = takeHeaders(payloadEnd);
      if (payloadEnd === 0 ? !skipValue() : headersEnd === 0) return 0;
    } else if (skippedKeyAt === 0 && takeName('"key"')) {
      skippedKeyAt = cursor;
      if (!skipValue()) return 0;
    } else if (!isTombstone && takeName('"deleted"')) {
      isTombstone = takeWord('true');
      if (!isTombstone && !takeWord('false')) return 0;
    } else if (!takeName('"headers"') || !takeWord('null')) {
      return 0;
    }
  } while (take(Char.comma));
  if (isTombstone && payloadEnd === 0) payloadEnd = payloadAt;
  if (payloadEnd === 0 || payloadEnd - payloadAt > MAX_PAYLOAD_BYTES || !take(Char.closeObject)) return 0;
  if (headersEnd === 0) headersEnd = takeSkipped(skippedHeadersAt, payloadEnd, false);
  if (headersEnd === 0 || headersEnd - payloadEnd > MAX_USER_HEADERS_BYTES) return 0;
  const keyEnd = takeSkipped(skippedKeyAt, headersEnd, true);
  if (keyEnd === 0 || (isTombstone && (keyEnd === headersEnd || payloadEnd > payloadAt))) return 0;

  if ((load<u64>(idAt) | load<u64>(idAt, 8)) === 0) {
    store<u64>(idAt, nextIdLow++);
    store<u64>(idAt, idHigh, 8);
  }
  store<u32>(frameAt, index, BatchedFrame.offsetDeltaAt);
  store<u32>(frameAt, u32(headersEnd - payloadEnd), BatchedFrame.userHeadersBytesAt);
  store<u32>(frameAt, u32(payloadEnd - payloadAt), BatchedFrame.payloadBytesAt);
  store<u32>(frameAt, u32(keyEnd - headersEnd), KeyedFrame.keyBytesAt);
  if (isTombstone) store<u32>(frameAt, u32(FrameFlag.tombstone), KeyedFrame.flagsAt);
  if (keyEnd > headersEnd) hasKeys = true;
  return keyEnd;
}

function takeMessages(batchAt: usize, maxCount: u32): usize {
  let frameAt = batchAt + BatchHeader.sizeBytes;
  let count: u32 = 0;
  if (!take(Char.openList)) return 0;
  do {
    if (count === maxCount) return 0;
    frameAt = takeMessage(frameAt, count++);
    if (frameAt === 0) return 0;
  } while (take(Char.comma));
  clear(batchAt, BatchHeader.sizeBytes);
  store<u64>(batchAt, frameAt - batchAt, BatchHeader.batchBytesAt);
  store<u32>(batchAt, count, BatchHeader.countAt);
  return take(Char.closeList) ? frameAt : 0;
}

/** Returns the size of the batch, or 0. It needs room for the body's size, and for `maxCount` frames' headers. */
export function readEnvelope(bodyAt: usize, batchAt: usize, maxCount: u32, originTimestamp: f64): usize {
  let batchEnd: usize = 0;
  hasKeys = false;
  seek(bodyAt);
  if (!take(Char.openObject)) return 0;
  do {
    if (takeName('"messages"')) {
      if (batchEnd !== 0) return 0;
      listAt = cursor;
      batchEnd = takeMessages(batchAt, maxCount);
      listEnd = cursor;
      if (batchEnd === 0) return 0;
    } else if (!skipValue()) {
      return 0;
    }
  } while (take(Char.comma));
  if (batchEnd === 0 || !take(Char.closeObject)) return 0;
  store<u64>(batchAt, u64(originTimestamp), BatchHeader.originTimestampAt);
  sealBatch(batchAt);
  return batchEnd - batchAt;
}
