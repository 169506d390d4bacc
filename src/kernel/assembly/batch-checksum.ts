// The wire's batch checksum: XXH3 over some header fields and then each frame's checksum. The input
// is gathered a block at a time in scratch: [results 64][hash state 64][last stripe 64][block].
import {
  BATCH_CHECKSUM,
  BATCH_COUNT,
  BATCH_FIRST_SEQUENCE,
  BATCH_HEADER_BYTES,
  BATCH_IDEMPOTENT,
  BATCH_PRODUCER_EPOCH,
  BATCH_PRODUCER_ID,
  FORMAT_BATCHED,
  frameBytes,
} from './layouts';
import { copy, scratchAt } from './memory';
import { BLOCK_BYTES, hash, hashLong, STRIPE_BYTES } from './xxh3';

/** The frames must have been checked to lie inside the batch. */
export function batchChecksum(batchAt: usize): u64 {
  const stateAt = scratchAt + 64;
  const blockAt = scratchAt + 192;
  const count = load<u32>(batchAt, BATCH_COUNT);

  copy(blockAt, batchAt, BATCH_CHECKSUM);
  store<u32>(blockAt, count, 40);
  let filled: usize = 44;
  if (load<u8>(batchAt, BATCH_IDEMPOTENT)) {
    store<u8>(blockAt, 1, 44);
    store<u64>(blockAt, load<u64>(batchAt, BATCH_PRODUCER_ID), 45);
    store<u16>(blockAt, load<u16>(batchAt, BATCH_PRODUCER_EPOCH), 53);
    store<u32>(blockAt, load<u32>(batchAt, BATCH_FIRST_SEQUENCE), 55);
    filled = 59;
  }
  const totalBytes = filled + usize(count) * 8;

  let lanesAt: usize = 0;
  let frameAt = batchAt + BATCH_HEADER_BYTES;
  for (let index: u32 = 0; index < count; index++) {
    store<u64>(blockAt + filled, load<u64>(frameAt));
    frameAt += inline.always(frameBytes(frameAt, FORMAT_BATCHED));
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
