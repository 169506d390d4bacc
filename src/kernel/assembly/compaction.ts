// The loops of compaction that run for each message. `CompactionKernel` lays out their memory.
//
// A list of keys has an entry for each message: a u32 of the key's length and TOMBSTONE, and then the key.
// A route is a u32: a verdict or the position of a key in the table, times two, and one more for a tombstone.

import { FrameFlag, FrameFormat, KeyedFrame, KeyRouting, RecordHeader, Verdict } from '../layouts';
import { formatOf, frameBytes, framesOf, recordEnd } from './frames';
import { dropKafkaRecords } from './kafka-batch';
import { keyAt as kafkaKeyAt, keyBytes as kafkaKeyBytes, readRecord, valueBytes } from './kafka-records';
import { findKey, foundKeyAt } from './keys';
import { copy, moveDown } from './memory';
import { sealBody } from './record';

const TOMBSTONE: u32 = 1 << 31;
/** In the table, a key follows the number of its messages and its length. */
const KEY_HEADER_BYTES: usize = 8;

/** To Kafka, no bytes are a key too. In the list they mean none, so these random ones stand in. */
const EMPTY_KEY: usize = memory.data<u32>([0x9c41e7b3, 0x5d02f86a, 0xe3b7194c, 0x71a8cd05]);
const EMPTY_KEY_BYTES: usize = 16;

let listAt: usize = 0;
let listedBytes: usize = 0;
let slotsAt: usize = 0;
let slotMask: u32 = 0;
let freeSlotCount: u32 = 0;
let nextKeyAt: usize = 0;
let keysEndAt: usize = 0;
let seed: u64 = 0;
let hashMask: u32 = 0;

/** `slotCount` is a power of two, of which half are used. Keys lie between the slots and `endAt`. */
export function clearKeyTable(
  list: usize,
  at: usize,
  slotCount: u32,
  endAt: usize,
  salt: u32,
  hashBits: u32,
): void {
  listAt = list;
  listedBytes = 0;
  slotsAt = at;
  slotMask = slotCount - 1;
  freeSlotCount = slotCount / 2;
  nextKeyAt = at + slotCount * KeyRouting.slotBytes;
  keysEndAt = endAt;
  seed = mix(u64(salt) + 1);
  hashMask = u32((u64(1) << hashBits) - 1);
  memory.fill(at, 0, nextKeyAt - at);
}

function mix(value: u64): u64 {
  const once = value * ((u64(0x9e3779b1) << 32) | 0x85ebca87);
  const twice = (once ^ (once >> 32)) * ((u64(0xc2b2ae3d) << 32) | 0x27d4eb4f);
  return twice ^ (twice >> 29);
}

/** The last 1 to 8 bytes of a key. It reads past them. */
function lastWord(at: usize, bytes: usize): u64 {
  return load<u64>(at) << (64 - u64(bytes) * 8);
}

/** Seeded, so that a producer cannot choose keys that collide, and so that each level deals them anew. */
function hashKey(at: usize, bytes: usize): u32 {
  let hash = seed + u64(bytes);
  let done: usize = 0;
  for (; done + 8 < bytes; done += 8) hash = inline.always(mix(hash ^ load<u64>(at + done)));
  return u32(inline.always(mix(hash ^ inline.always(lastWord(at + done, bytes - done))))) & hashMask;
}

function isSameKey(leftAt: usize, rightAt: usize, bytes: usize): bool {
  let done: usize = 0;
  for (; done + 8 < bytes; done += 8)
    if (load<u64>(leftAt + done) !== load<u64>(rightAt + done)) return false;
  return lastWord(leftAt + done, bytes - done) === lastWord(rightAt + done, bytes - done);
}

/** Where `bytes` more of the list go, or 0 if it has no room for them. */
export function extendList(bytes: usize): usize {
  if (listedBytes + bytes > KeyRouting.listBytes) return 0;
  listedBytes += bytes;
  return listAt + listedBytes - bytes;
}

function listKafkaKeys(startAt: usize, endAt: usize): usize {
  for (let at = startAt; at < endAt; ) {
    const nextAt = readRecord(at, endAt);
    if (nextAt === 0) unreachable();
    const bytes = kafkaKeyBytes === 0 ? EMPTY_KEY_BYTES : usize(max(0, kafkaKeyBytes));
    const entryAt = extendList(4 + bytes);
    if (entryAt === 0) return at;
    store<u32>(entryAt, u32(bytes) | (bytes && valueBytes < 0 ? TOMBSTONE : 0));
    copy(entryAt + 4, kafkaKeyBytes === 0 ? EMPTY_KEY : kafkaKeyAt, bytes);
    at = nextAt;
  }
  return endAt;
}

/** Lists the keys of a plain record from `frameAt` on. Returns the frame for which there was no room, or its end. */
export function listKeys(recordAt: usize, frameAt: usize): usize {
  const format = formatOf(recordAt);
  const endAt = recordEnd(recordAt);
  if (format === FrameFormat.kafka) return listKafkaKeys(frameAt, endAt);
  let at = frameAt;
  for (; at < endAt; at += inline.always(frameBytes(at, format))) {
    const keyBytes = inline.always(findKey(recordAt, at, format));
    const entryAt = inline.always(extendList(4 + keyBytes));
    if (entryAt === 0) break;
    const flags = format === FrameFormat.keyed ? load<u32>(at, KeyedFrame.flagsAt) : 0;
    store<u32>(entryAt, u32(keyBytes) | (flags & u32(FrameFlag.tombstone) ? TOMBSTONE : 0));
    copy(entryAt + 4, foundKeyAt, keyBytes);
  }
  return at;
}

/** Counts one more message for the key. If the table lacks room for it, it always will, and a bucket takes it. */
function placeOf(keyAt: usize, bytes: usize, tag: u32): usize {
  let slotAt = slotsAt + (tag & slotMask) * KeyRouting.slotBytes;
  for (let step: u32 = 1; load<u32>(slotAt, 4) !== 0; step++) {
    const knownAt = usize(load<u32>(slotAt, 4));
    const isKnown =
      load<u32>(slotAt) === tag &&
      load<u32>(knownAt, 4) === u32(bytes) &&
      isSameKey(knownAt + KEY_HEADER_BYTES, keyAt, bytes);
    if (isKnown) {
      store<u32>(knownAt, load<u32>(knownAt) + 1);
      return knownAt;
    }
    slotAt = slotsAt + ((tag + step) & slotMask) * KeyRouting.slotBytes;
  }
  const at = nextKeyAt;
  const endAt = (at + KEY_HEADER_BYTES + bytes + 3) & ~3;
  if (freeSlotCount === 0 || endAt > keysEndAt)
    return Verdict.inFirstBucket + usize((u64(tag) * u64(KeyRouting.bucketCount)) >> 32);
  freeSlotCount--;
  nextKeyAt = endAt;
  store<u32>(slotAt, tag);
  store<u32>(slotAt, u32(at), 4);
  store<u32>(at, 1);
  store<u32>(at, u32(bytes), 4);
  copy(at + KEY_HEADER_BYTES, keyAt, bytes);
  return at;
}

/**
 * Puts the hash of each listed key at `hashesAt`, and touches the table where each will be looked for. These loads
 * wait for memory together, where those of `placeOf` would wait one by one. The result only keeps them from being dropped.
 */
function hashAhead(hashesAt: usize, listEndAt: usize): u32 {
  let endAt = hashesAt;
  for (let at = listAt; at < listEndAt; endAt += 4) {
    const keyBytes = usize(load<u32>(at) & ~TOMBSTONE);
    store<u32>(endAt, keyBytes === 0 ? 0 : inline.always(hashKey(at + 4, keyBytes)));
    at += 4 + keyBytes;
  }
  let touched: u32 = 0;
  for (let at = hashesAt; at < endAt; at += 4) {
    const slotAt = slotsAt + (load<u32>(at) & slotMask) * KeyRouting.slotBytes;
    touched ^= load<u32>(select<u32>(load<u32>(slotAt, 4), 0, load<u32>(slotAt) === load<u32>(at)));
  }
  return touched;
}

function isBucket(place: usize): bool {
  return place - Verdict.inFirstBucket < KeyRouting.bucketCount;
}

/**
 * Empties the list into routes, and returns where they end. The entries that go to buckets are copied to `dealtAt`,
 * bucket by bucket and in their order, and `endsAt` gets a u32 for where each bucket ends there.
 */
export function routeKeys(routesAt: usize, dealtAt: usize, endsAt: usize): usize {
  const listEndAt = listAt + listedBytes;
  listedBytes = 0;
  store<u32>(dealtAt, hashAhead(routesAt, listEndAt));
  memory.fill(endsAt, 0, KeyRouting.bucketCount * 4);
  let routeAt = routesAt;
  for (let at = listAt; at < listEndAt; routeAt += 4) {
    const keyBytes = usize(load<u32>(at) & ~TOMBSTONE);
    const place =
      keyBytes === 0 ? Verdict.last : inline.always(placeOf(at + 4, keyBytes, load<u32>(routeAt)));
    store<u32>(routeAt, (u32(place) << 1) | (load<u32>(at) >> 31));
    if (isBucket(place)) {
      const sizeAt = endsAt + (place - Verdict.inFirstBucket) * 4;
      store<u32>(sizeAt, load<u32>(sizeAt) + 4 + u32(keyBytes));
    }
    at += 4 + keyBytes;
  }

  let startAt = u32(dealtAt);
  for (let at = endsAt; at < endsAt + KeyRouting.bucketCount * 4; at += 4) {
    const bytes = load<u32>(at);
    store<u32>(at, startAt);
    startAt += bytes;
  }
  if (startAt === u32(dealtAt)) return routeAt;
  for (let at = listAt, next = routesAt; at < listEndAt; next += 4) {
    const entryBytes = 4 + usize(load<u32>(at) & ~TOMBSTONE);
    const place = usize(load<u32>(next) >> 1);
    if (isBucket(place)) {
      const endAt = endsAt + (place - Verdict.inFirstBucket) * 4;
      copy(load<u32>(endAt), at, entryBytes);
      store<u32>(endAt, load<u32>(endAt) + u32(entryBytes));
    }
    at += entryBytes;
  }
  return routeAt;
}

/** Overwrites routes with a byte each. Given all routes in order, a key's last message takes its count to zero. */
export function settleRoutes(routesAt: usize, count: u32): void {
  for (let index: u32 = 0; index < count; index++) {
    const route = load<u32>(routesAt + index * 4);
    let verdict = usize(route >> 1);
    if (verdict >= Verdict.inFirstBucket + KeyRouting.bucketCount) {
      const leftCount = load<u32>(verdict) - 1;
      store<u32>(verdict, leftCount);
      verdict = leftCount !== 0 ? Verdict.superseded : route & 1 ? Verdict.lastTombstone : Verdict.last;
    }
    store<u8>(routesAt + index, u8(verdict));
  }
}

/** Removes each frame of a plain version-2 record whose byte at `fatesAt` is set. The header is left unsealed. */
export function dropFrames(recordAt: usize, fatesAt: usize): void {
  const format = formatOf(recordAt);
  if (format === FrameFormat.kafka) {
    dropKafkaRecords(recordAt, fatesAt);
    return;
  }
  const endAt = recordEnd(recordAt);
  let keptEndAt = framesOf(recordAt);
  for (let at = keptEndAt, fateAt = fatesAt; at < endAt; fateAt++) {
    const bytes = inline.always(frameBytes(at, format));
    if (load<u8>(fateAt) === 0) {
      inline.always(moveDown(keptEndAt, at, bytes));
      keptEndAt += bytes;
    }
    at += bytes;
  }
  store<u32>(recordAt, u32(keptEndAt - recordAt), RecordHeader.recordBytesAt);
  sealBody(recordAt);
}
