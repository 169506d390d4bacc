// Writes polled batches as the items of a JSON list. It gives up at headers that are not as Iggy has them, and
// leaves those to the general writer. Each step may write 16 bytes past its end.
import { BatchedFrame, BatchHeader, FrameFlag, KeyedFrame } from '../layouts';
import { encode } from './base64';
import { FIELD_HEAD_BYTES, KIND_NAMES, plainFieldEnd } from './json-headers';

const EIGHT_DIGITS: u64 = 100_000_000;
const ZEROS: u64 = (u64(0x3030_3030) << 32) | 0x3030_3030;

/** Like all here, it returns where it stopped. `text` is ASCII. */
function put(at: usize, text: string): usize {
  for (let done = 0; done < text.length; done += 16) {
    const fromAt = changetype<usize>(text) + done * 2;
    v128.store(at + done, i8x16.narrow_i16x8_u(v128.load(fromAt), v128.load(fromAt, 16)));
  }
  return at + text.length;
}

/** The digits of a number below 10^8, one a byte. Each step halves every group, dividing by a multiplication. */
function spread(value: u32): u64 {
  const fours = u64(value / 10_000) | (u64(value % 10_000) << 32);
  const hundreds = ((fours * 10_486) >> 20) & ((u64(0x7f) << 32) | 0x7f);
  const twos = hundreds | ((fours - hundreds * 100) << 16);
  const tens = ((twos * 103) >> 10) & ((u64(0x000f_000f) << 32) | 0x000f_000f);
  return tens | ((twos - tens * 10) << 8);
}

function putEightDigits(at: usize, value: u64): usize {
  store<u64>(at, spread(u32(value)) | ZEROS);
  return at + 8;
}

function putNumber(at: usize, value: u64): usize {
  if (value >= EIGHT_DIGITS) {
    const leading = value / EIGHT_DIGITS;
    return putEightDigits(putNumber(at, leading), value - leading * EIGHT_DIGITS);
  }
  const digits = spread(u32(value));
  const zeroBits = ctz(digits | (u64(1) << 56)) & 56;
  store<u64>(at, (digits | ZEROS) >> zeroBits);
  return at + 8 - usize(zeroBits >> 3);
}

function putWideNumber(at: usize, low: u64, high: u64): usize {
  if (high === 0) return putNumber(at, low);
  const top = high / EIGHT_DIGITS;
  const upper = ((high - top * EIGHT_DIGITS) << 32) | (low >> 32);
  const middle = upper / EIGHT_DIGITS;
  const lower = ((upper - middle * EIGHT_DIGITS) << 32) | u64(u32(low));
  const bottom = lower / EIGHT_DIGITS;
  return putEightDigits(putWideNumber(at, (middle << 32) | bottom, top), lower - bottom * EIGHT_DIGITS);
}

function putField(at: usize, fieldAt: usize): usize {
  at = put(put(at, '{"kind":"'), unchecked(KIND_NAMES[load<u8>(fieldAt) - 1]));
  return put(encode(put(at, '","value":"'), fieldAt + FIELD_HEAD_BYTES, load<u32>(fieldAt, 1)), '"}');
}

function putHeaders(at: usize, headersAt: usize, endAt: usize): usize {
  at = put(at, ',"user_headers":[');
  for (let keyAt = headersAt; keyAt < endAt; ) {
    const valueAt = plainFieldEnd(keyAt, endAt);
    const entryEnd = valueAt ? plainFieldEnd(valueAt, endAt) : 0;
    if (entryEnd === 0) return 0;
    at = putField(put(at, keyAt === headersAt ? '{"key":' : ',{"key":'), keyAt);
    at = put(putField(put(at, ',"value":'), valueAt), '}');
    keyAt = entryEnd;
  }
  return put(at, ']');
}

function putMessageHeader(at: usize, batchAt: usize, frameAt: usize): usize {
  const offset =
    load<u64>(batchAt, BatchHeader.baseOffsetAt) + load<u32>(frameAt, BatchedFrame.offsetDeltaAt);
  const origin =
    load<u64>(batchAt, BatchHeader.originTimestampAt) + load<u32>(frameAt, BatchedFrame.originDeltaAt);
  at = putNumber(put(at, '{"header":{"checksum":'), load<u64>(frameAt, BatchedFrame.checksumAt));
  at = putWideNumber(
    put(at, ',"id":'),
    load<u64>(frameAt, BatchedFrame.idAt),
    load<u64>(frameAt, BatchedFrame.idAt + 8),
  );
  at = putNumber(put(at, ',"offset":'), offset);
  at = putNumber(put(at, ',"timestamp":'), load<u64>(batchAt, BatchHeader.baseTimestampAt));
  at = putNumber(put(at, ',"origin_timestamp":'), origin);
  at = putNumber(put(at, ',"user_headers_length":'), load<u32>(frameAt, BatchedFrame.userHeadersBytesAt));
  at = putNumber(put(at, ',"payload_length":'), load<u32>(frameAt, BatchedFrame.payloadBytesAt));
  return put(at, ',"reserved":0}');
}

/** More than a message's JSON takes beside its payload, key and headers, and than a byte of headers does. */
const MESSAGE_ROOM_BYTES: u64 = 512;
const HEADERS_GROWTH: u64 = 8;

/** Returns where the text ends, or 0 if it gave up or might pass `limitAt`. There is at least one message. */
export function writeMessages(at: usize, limitAt: usize, batchAt: usize, endAt: usize): usize {
  while (batchAt < endAt) {
    const batchEnd = batchAt + load<u32>(batchAt, BatchHeader.batchBytesAt);
    let frameAt = batchAt + BatchHeader.sizeBytes;
    if (batchEnd < frameAt || batchEnd > endAt) return 0;
    while (frameAt < batchEnd) {
      const payloadAt = frameAt + BatchedFrame.sizeBytes;
      const payloadBytes = load<u32>(frameAt, BatchedFrame.payloadBytesAt);
      const headersBytes = load<u32>(frameAt, BatchedFrame.userHeadersBytesAt);
      const keyBytes = load<u32>(frameAt, KeyedFrame.keyBytesAt);
      const encodedBytes = u64(payloadBytes) + keyBytes;
      if (u64(payloadAt) + encodedBytes + headersBytes > u64(batchEnd)) return 0;
      const roomBytes = MESSAGE_ROOM_BYTES + (encodedBytes * 4) / 3 + HEADERS_GROWTH * headersBytes;
      if (u64(at) + roomBytes > u64(limitAt)) return 0;
      at = putMessageHeader(at, batchAt, frameAt);
      at = put(encode(put(at, ',"payload":"'), payloadAt, payloadBytes), '"');
      const keyAt = payloadAt + payloadBytes + headersBytes;
      at = putHeaders(at, payloadAt + payloadBytes, keyAt);
      if (at === 0) return 0;
      if (keyBytes) at = put(encode(put(at, ',"key":"'), keyAt, keyBytes), '"');
      if (load<u32>(frameAt, KeyedFrame.flagsAt) & FrameFlag.tombstone) at = put(at, ',"deleted":true');
      at = put(at, '},');
      frameAt = keyAt + keyBytes;
    }
    batchAt = batchEnd;
  }
  return at - 1;
}
