// Finds a message's key. `FrameCursor` does the same in TypeScript.

import { FrameFormat, MAX_KEY_BYTES, RecordHeaderV2 } from '../layouts';
import { frameHeaderBytes, isVersion2, lengthsAt, ownKeyBytes } from './frames';
import { STRING_KIND } from './user-headers';

/** Where the key that was last found lies. */
export let foundKeyAt: usize = 0;

function isSame(leftAt: usize, rightAt: usize, bytes: usize): bool {
  for (let index: usize = 0; index < bytes; index++) {
    if (load<u8>(leftAt + index) !== load<u8>(rightAt + index)) return false;
  }
  return true;
}

/** The size of the value of the frame's first header of that name, or 0 if it cannot be a key. */
export function findHeaderKey(frameAt: usize, format: u32, wantedAt: usize, wantedBytes: usize): usize {
  const kindBytes: usize = format === FrameFormat.legacy ? 0 : 1;
  let at = frameAt + frameHeaderBytes(format) + load<u32>(frameAt + lengthsAt(format), 4);
  const endAt = at + load<u32>(frameAt + lengthsAt(format));
  while (at + kindBytes + 4 <= endAt) {
    const nameAt = at + kindBytes + 4;
    const nameBytes = usize(load<u32>(nameAt - 4));
    if (u64(nameBytes) + 5 > u64(endAt - nameAt)) return 0;
    const valueAt = nameAt + nameBytes + 5;
    const valueBytes = usize(load<u32>(valueAt - 4));
    if (valueBytes > endAt - valueAt) return 0;
    const isText = kindBytes === 0 || load<u8>(at) === STRING_KIND;
    if (isText && nameBytes === wantedBytes && isSame(nameAt, wantedAt, nameBytes)) {
      foundKeyAt = valueAt;
      return valueBytes > MAX_KEY_BYTES ? 0 : valueBytes;
    }
    at = valueAt + valueBytes;
  }
  return 0;
}

/** The size of the message's key, or 0 if it has none: its own, or else its key header's value, or else the routing key. */
export function findKey(recordAt: usize, frameAt: usize, format: u32): usize {
  if (!isVersion2(recordAt)) return 0;
  const ownBytes = ownKeyBytes(frameAt, format);
  if (ownBytes) {
    const at = frameAt + lengthsAt(format);
    foundKeyAt = frameAt + frameHeaderBytes(format) + load<u32>(at) + load<u32>(at, 4);
    return ownBytes;
  }
  const routingKeyAt = recordAt + RecordHeaderV2.sizeBytes;
  const routingKeyBytes = usize(load<u8>(recordAt, RecordHeaderV2.routingKeyBytesAt));
  const nameBytes = usize(load<u8>(recordAt, RecordHeaderV2.keyHeaderBytesAt));
  const valueBytes = nameBytes
    ? findHeaderKey(frameAt, format, routingKeyAt + routingKeyBytes, nameBytes)
    : 0;
  if (valueBytes) return valueBytes;
  foundKeyAt = routingKeyAt;
  return routingKeyBytes;
}
