// Rewrites one message in another frame format.

import { BatchedFrame, FrameFlag, FrameFormat, KeyedFrame } from '../layouts';
import { frameHeaderBytes, lengthsAt } from './frames';
import { findKey, foundKeyAt } from './keys';
import { copy } from './memory';
import { convertUserHeaders, narrowUserHeaders, writeDeletedHeader } from './user-headers';

/**
 * Writes a frame's id, lengths, flags and body, or only measures if `toAt` is 0. Returns its size.
 *
 * Iggy's formats have no tombstones, so one becomes an empty message with a header that says so. The Java SDK of
 * 0.6 cannot read past a header, and its Go SDK drops a last message with no bytes, so those get one zero byte.
 */
export function convertFrame(toAt: usize, to: u32, recordAt: usize, frameAt: usize, from: u32): usize {
  const payloadAt = frameAt + frameHeaderBytes(from);
  let payloadBytes = usize(load<u32>(frameAt + lengthsAt(from), 4));
  const headersAt = payloadAt + payloadBytes;
  let headersBytes = usize(load<u32>(frameAt + lengthsAt(from)));
  const flags = from === FrameFormat.keyed ? load<u32>(frameAt, KeyedFrame.flagsAt) : 0;
  const lostFlags = to === FrameFormat.keyed ? 0 : flags;
  const toLegacy = to === FrameFormat.legacy;
  const bodyAt = toAt + frameHeaderBytes(to);

  if (toAt) copy(bodyAt, payloadAt, payloadBytes);
  if (lostFlags & FrameFlag.tombstone && toLegacy) {
    if (toAt) store<u8>(bodyAt, 0);
    payloadBytes = 1;
  }

  const headersTo = toAt ? bodyAt + payloadBytes : 0;
  if (lostFlags & FrameFlag.wideHeaders) {
    headersBytes = narrowUserHeaders(headersTo, headersAt, headersBytes, toLegacy);
  } else if (headersBytes && (toLegacy || from === FrameFormat.legacy)) {
    headersBytes = convertUserHeaders(headersTo, headersAt, headersBytes, toLegacy);
  } else if (toAt && headersBytes) {
    copy(headersTo, headersAt, headersBytes);
  }
  if (lostFlags & FrameFlag.tombstone && !toLegacy) {
    headersBytes += writeDeletedHeader(toAt ? headersTo + headersBytes : 0);
  }

  const keyBytes = to === FrameFormat.keyed ? findKey(recordAt, frameAt, from) : 0;
  if (toAt) {
    v128.store(toAt, v128.load(frameAt, BatchedFrame.idAt), BatchedFrame.idAt);
    store<u64>(bodyAt - 8, 0);
    store<u32>(toAt + lengthsAt(to), u32(headersBytes));
    store<u32>(toAt + lengthsAt(to), u32(payloadBytes), 4);
    if (to === FrameFormat.keyed) {
      store<u32>(toAt, u32(keyBytes), KeyedFrame.keyBytesAt);
      store<u32>(toAt, flags, KeyedFrame.flagsAt);
      copy(headersTo + headersBytes, foundKeyAt, keyBytes);
    }
  }
  return frameHeaderBytes(to) + payloadBytes + headersBytes + keyBytes;
}
