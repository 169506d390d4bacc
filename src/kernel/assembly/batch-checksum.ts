// The wire's batch checksum: XXH3 over some header fields and then each frame's checksum. The input
// is gathered a block at a time in scratch: [results 64][hash state 64][last stripe 64][block].
import { BatchHeader, FrameFormat, RecordHeader, Scratch } from '../layouts';
import { frameBytes } from './frames';
import { copy, scratchAt } from './memory';
import { BLOCK_BYTES, hash, hashLong, STRIPE_BYTES } from './xxh3';

/** The frames, keyed or not, must have been checked to lie inside the batch. */
export function batchChecksum(batchAt: usize): u64 {
  return checksumOf(batchAt, batchAt + BatchHeader.sizeBytes);
}

/** That of the batch which a poll of a whole record gets. */
export function replyChecksum(recordAt: usize, partitionId: u32): u64 {
  const at = scratchAt + Scratch.batchHeaderAt;
  const frameBytes = load<u32>(recordAt, RecordHeader.recordBytesAt) - RecordHeader.sizeBytes;
  store<u64>(at, partitionId, BatchHeader.partitionAt);
  store<u64>(at, load<u64>(recordAt, RecordHeader.firstOffsetAt), BatchHeader.baseOffsetAt);
  store<u64>(at, load<u64>(recordAt, RecordHeader.timestampAt), BatchHeader.baseTimestampAt);
  store<u64>(at, load<u64>(recordAt, RecordHeader.originTimestampAt), BatchHeader.originTimestampAt);
  store<u64>(at, BatchHeader.sizeBytes + frameBytes, BatchHeader.batchBytesAt);
  // The count, and zero for a batch that is not idempotent.
  store<u64>(at, load<u32>(recordAt, RecordHeader.spanAt), BatchHeader.countAt);
  return checksumOf(at, recordAt + RecordHeader.sizeBytes);
}

function checksumOf(batchAt: usize, framesAt: usize): u64 {
  const stateAt = scratchAt + 64;
  const blockAt = scratchAt + 192;
  const count = load<u32>(batchAt, BatchHeader.countAt);

  copy(blockAt, batchAt, BatchHeader.checksumAt);
  store<u32>(blockAt, count, 40);
  let filled: usize = 44;
  if (load<u8>(batchAt, BatchHeader.idempotentAt)) {
    store<u8>(blockAt, 1, 44);
    store<u64>(blockAt, load<u64>(batchAt, BatchHeader.producerIdAt), 45);
    store<u16>(blockAt, load<u16>(batchAt, BatchHeader.producerEpochAt), 53);
    store<u32>(blockAt, load<u32>(batchAt, BatchHeader.firstSequenceAt), 55);
    filled = 59;
  }
  const totalBytes = filled + usize(count) * 8;

  let lanesAt: usize = 0;
  let frameAt = framesAt;
  for (let index: u32 = 0; index < count; index++) {
    store<u64>(blockAt + filled, load<u64>(frameAt));
    frameAt += inline.always(frameBytes(frameAt, FrameFormat.keyed));
    filled += 8;
    if (filled > BLOCK_BYTES) {
      hashLong(blockAt, filled, 0, lanesAt, stateAt);
      lanesAt = stateAt;
      copy(blockAt - STRIPE_BYTES, blockAt + BLOCK_BYTES - STRIPE_BYTES, STRIPE_BYTES + 8);
      filled -= BLOCK_BYTES;
    }
  }
  return lanesAt ? hashLong(blockAt, filled, totalBytes, lanesAt, 0) : hash(blockAt, filled);
}
