import { viewOf } from '../../base/integers.js';
import { STRING_KIND } from '../../kernel/frame-cursor.js';
import {
  BatchHeader,
  ClassicIndexEntry,
  FRAME_HEADERS,
  FrameFormat,
  KeyedFrame,
  MAX_KEY_BYTES,
} from '../../kernel/layouts.js';
import type { SentMessages } from '../../protocol/message-data.js';

/** As `findHeaderKey` in the kernel: the first header of that name decides. */
function headerKey(headers: Buffer, format: FrameFormat, name: Buffer): Buffer | undefined {
  const kindBytes = format === FrameFormat.legacy ? 0 : 1;
  for (let at = 0; at + kindBytes + 4 <= headers.length; ) {
    const nameAt = at + kindBytes + 4;
    const nameEndAt = nameAt + headers.readUInt32LE(nameAt - 4);
    const valueAt = nameEndAt + 5;
    if (valueAt > headers.length) break;
    const valueBytes = headers.readUInt32LE(valueAt - 4);
    if (valueAt + valueBytes > headers.length) break;
    if ((kindBytes === 0 || headers[at] === STRING_KIND) && name.compare(headers, nameAt, nameEndAt) === 0) {
      const isKey = valueBytes > 0 && valueBytes <= MAX_KEY_BYTES;
      return isKey ? headers.subarray(valueAt, valueAt + valueBytes) : undefined;
    }
    at = valueAt + valueBytes;
  }
  return undefined;
}

/**
 * For each message of a send, its own key or else its key header's value, as a view of `arena`.
 * The bytes are unchecked: the walk ends at a frame that does not fit, for which the shard refuses the batch.
 */
export function* sentKeys(
  arena: Buffer,
  { format, count, startAt, endAt }: SentMessages,
  keyHeader: Buffer | undefined,
): Generator<Buffer | undefined> {
  const view = viewOf(arena);
  const header = FRAME_HEADERS[format];
  const isKeyed = format === FrameFormat.keyed;
  const isBatched = isKeyed || format === FrameFormat.batched;
  let at = startAt + (isBatched ? BatchHeader.sizeBytes : count * ClassicIndexEntry.sizeBytes);
  while (at + header.sizeBytes <= endAt) {
    const headersAt = at + header.sizeBytes + view.getUint32(at + header.payloadBytesAt, true);
    const keyAt = headersAt + view.getUint32(at + header.userHeadersBytesAt, true);
    at = keyAt + (isKeyed ? view.getUint32(at + KeyedFrame.keyBytesAt, true) : 0);
    if (at > endAt) return;
    if (at > keyAt) yield arena.subarray(keyAt, at);
    else yield keyHeader && headerKey(arena.subarray(headersAt, keyAt), format, keyHeader);
  }
}
