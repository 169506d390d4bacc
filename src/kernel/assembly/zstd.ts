// Decodes Zstandard, after RFC 8878, without dictionaries. Its time is bounded by its input and its output, which
// is why no JavaScript library will do for a client's bytes. Node 20 has none of its own.

import { Refusal, ZSTD_WORK_BYTES } from '../layouts';
import { copyLoosely, copyMatch } from './lz77';
import { xxh64 } from './xxh64';
import {
  beginBits,
  beginFrame,
  bitsLeft,
  buildConstantTable,
  buildTable,
  decodeLiterals,
  ENTROPY_WORK_BYTES,
  FSE_TABLE_BYTES,
  readBits,
  readCodes,
  readTable,
  stateAfter,
  symbolOf,
  tableLog,
} from './zstd-entropy';

const MAGIC: u32 = 0xfd2fb528;
const MAX_BLOCK_BYTES: usize = 128 * 1024;
/** What the reference decoder takes unless it is told otherwise. */
const MAX_WINDOW_BYTES: u64 = 1 << 27;

// A sequence has three codes. These lists are in the order of their tables.
const LITERAL_LENGTHS: u32 = 0;
const DISTANCES: u32 = 1;
const MATCH_LENGTHS: u32 = 2;
const MAX_SYMBOLS: usize = memory.data<u8>([35, 31, 52]);
const MAX_LOGS: usize = memory.data<u8>([9, 8, 9]);
const DEFAULT_LOGS: usize = memory.data<u8>([6, 5, 6]);
const DEFAULT_STARTS: usize = memory.data<u8>([0, 36, 65, 118]);
// biome-ignore format: each list starts a row
const DEFAULT_COUNTS: usize = memory.data<i16>([
  4, 3, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 3, 2, 1, 1, 1, 1, 1, -1, -1, -1, -1,
  1, 1, 1, 1, 1, 1, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1,
  1, 4, 3, 2, 2, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1,
  1, 1, 1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1, -1,
]);
/** How many bits follow a length's code, from codes 16 and 32 on. Each code starts where the one before ends. */
const LITERAL_EXTRA_BITS: usize = memory.data<u8>([
  1, 1, 1, 1, 2, 2, 3, 3, 4, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16,
]);
const MATCH_EXTRA_BITS: usize = memory.data<u8>([
  1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16,
]);

// In the work area.
const TABLES_AT: usize = ENTROPY_WORK_BYTES;
const LOGS_AT: usize = TABLES_AT + 3 * FSE_TABLE_BYTES; // i8 for each table, negative until it is read
const LITERAL_CODES_AT: usize = LOGS_AT + 16; // u32 for each code: its least length, and extra bits in the top byte
const MATCH_CODES_AT: usize = LITERAL_CODES_AT + 256;
const DECODED_LITERALS_AT: usize = ZSTD_WORK_BYTES - MAX_BLOCK_BYTES - 64;

let workAt: usize = 0;
let outputAt: usize = 0;
let windowBytes: usize = 0;
let literalsAt: usize = 0;
let literalsEndAt: usize = 0;
let recent1: u32 = 0;
let recent2: u32 = 0;
let recent3: u32 = 0;

function listLengths(toAt: usize, least: u32, plainCount: u32, extraBitsAt: usize, kind: u32): void {
  let length = least;
  for (let code: u32 = 0; code <= u32(load<u8>(MAX_SYMBOLS + kind)); code++) {
    const bitCount = code < plainCount ? 0 : u32(load<u8>(extraBitsAt + code - plainCount));
    store<u32>(toAt + code * 4, length | (bitCount << 24));
    length += 1 << bitCount;
  }
}

function readLength(codesAt: usize, code: u32): usize {
  const entry = load<u32>(codesAt + code * 4);
  return (entry & 0xffffff) + inline.always(readBits(entry >> 24));
}

function lowBits(value: u64, count: u32): usize {
  return usize(value & ((u64(1) << count) - 1));
}

/** Finds or decodes a block's literals. Returns where their section ends, or 0. */
function readLiterals(startAt: usize, endAt: usize): usize {
  const head = load<u64>(startAt);
  const kind = u32(head) & 3;
  const sizeFormat = (u32(head) >> 2) & 3;
  literalsAt = workAt + DECODED_LITERALS_AT;
  if (kind < 2) {
    const dataAt = startAt + (sizeFormat & 1 ? 2 + (sizeFormat >> 1) : 1);
    const bytes = lowBits(head, 8 * u32(dataAt - startAt)) >> (sizeFormat & 1 ? 4 : 3);
    const nextAt = dataAt + (kind === 0 ? bytes : 1);
    if (bytes > MAX_BLOCK_BYTES || nextAt > endAt) return 0;
    if (kind === 0) literalsAt = dataAt;
    else memory.fill(literalsAt, load<u8>(dataAt), bytes);
    literalsEndAt = literalsAt + bytes;
    return nextAt;
  }

  const sizeBits = max<u32>(10, 6 + 4 * sizeFormat);
  const bytes = lowBits(head >> 4, sizeBits);
  let at = startAt + (4 + 2 * sizeBits) / 8;
  const nextAt = at + lowBits(head >> (4 + sizeBits), sizeBits);
  if (bytes > MAX_BLOCK_BYTES || nextAt > endAt) return 0;
  literalsEndAt = literalsAt + bytes;
  if (kind === 2) at = readCodes(at, nextAt);
  if (at === 0) return 0;
  if (sizeFormat === 0) return decodeLiterals(at, nextAt, literalsAt, literalsEndAt) ? nextAt : 0;

  const quarterBytes = (bytes + 3) / 4;
  if (bytes < 6) return 0;
  let streamAt = at + 6;
  for (let index: usize = 0; index < 4; index++) {
    const streamEndAt = index < 3 ? streamAt + load<u16>(at + 2 * index) : nextAt;
    const toAt = literalsAt + index * quarterBytes;
    const toEndAt = min(toAt + quarterBytes, literalsEndAt);
    if (streamEndAt > nextAt || !decodeLiterals(streamAt, streamEndAt, toAt, toEndAt)) return 0;
    streamAt = streamEndAt;
  }
  return nextAt;
}

function tableOf(kind: u32): usize {
  return workAt + TABLES_AT + kind * FSE_TABLE_BYTES;
}

/** Sets up the three tables of a block's sequences. Returns where their descriptions end, or 0. */
function readTables(startAt: usize, endAt: usize): usize {
  const modes = u32(load<u8>(startAt));
  let at: usize = modes & 3 ? 0 : startAt + 1;
  for (let kind: u32 = 0; kind < 3 && at > 0; kind++) {
    const mode = (modes >> (6 - 2 * kind)) & 3;
    const maxSymbol = u32(load<u8>(MAX_SYMBOLS + kind));
    if (mode === 0) {
      const first = u32(load<u8>(DEFAULT_STARTS + kind));
      const count = u32(load<u8>(DEFAULT_STARTS + kind, 1)) - first;
      buildTable(tableOf(kind), DEFAULT_COUNTS + first * 2, count, load<u8>(DEFAULT_LOGS + kind));
    } else if (mode === 1) {
      if (u32(load<u8>(at)) > maxSymbol) return 0;
      buildConstantTable(tableOf(kind), load<u8>(at++));
    } else if (mode === 2) {
      at = readTable(tableOf(kind), at, endAt, maxSymbol, load<u8>(MAX_LOGS + kind));
    }
    if (mode !== 3) store<u8>(workAt + LOGS_AT + kind, u8(tableLog));
    else if (load<i8>(workAt + LOGS_AT + kind) < 0) return 0;
  }
  return at;
}

/** The values up to 3 stand for recent distances. */
function distanceOf(value: u32, literalBytes: usize): u32 {
  const choice = value > 3 ? 4 : value - u32(literalBytes !== 0);
  if (choice === 0) return recent1;
  const distance = choice === 4 ? value - 3 : choice === 1 ? recent2 : choice === 2 ? recent3 : recent1 - 1;
  if (choice !== 1) recent3 = recent2;
  recent2 = recent1;
  recent1 = distance;
  return distance;
}

function runSequences(count: u32, startAt: usize, limitAt: usize): i32 {
  let literalState = readBits(load<u8>(workAt + LOGS_AT + LITERAL_LENGTHS));
  let distanceState = readBits(load<u8>(workAt + LOGS_AT + DISTANCES));
  let matchState = readBits(load<u8>(workAt + LOGS_AT + MATCH_LENGTHS));
  const literalTableAt = tableOf(LITERAL_LENGTHS);
  const distanceTableAt = tableOf(DISTANCES);
  const matchTableAt = tableOf(MATCH_LENGTHS);
  let toAt = startAt;
  for (let left = count; left > 0; left--) {
    if (bitsLeft < 0) return Refusal.badCompression;
    const distanceCode = inline.always(symbolOf(distanceTableAt, distanceState));
    const value = (u32(1) << distanceCode) + inline.always(readBits(distanceCode));
    const matchCode = inline.always(symbolOf(matchTableAt, matchState));
    const matchBytes = inline.always(readLength(workAt + MATCH_CODES_AT, matchCode));
    const literalCode = inline.always(symbolOf(literalTableAt, literalState));
    const literalBytes = inline.always(readLength(workAt + LITERAL_CODES_AT, literalCode));
    if (left > 1) {
      literalState = inline.always(stateAfter(literalTableAt, literalState));
      matchState = inline.always(stateAfter(matchTableAt, matchState));
      distanceState = inline.always(stateAfter(distanceTableAt, distanceState));
    }

    const distance = inline.always(distanceOf(value, literalBytes));
    if (literalBytes > literalsEndAt - literalsAt) return Refusal.badCompression;
    if (literalBytes + matchBytes > limitAt - toAt) return Refusal.inflatesTooFar;
    inline.always(copyLoosely(toAt, literalsAt, literalBytes));
    literalsAt += literalBytes;
    toAt += literalBytes;
    if (distance - 1 >= min(toAt - outputAt, windowBytes)) return Refusal.badCompression;
    inline.always(copyMatch(toAt, distance, matchBytes));
    toAt += matchBytes;
  }
  return bitsLeft === 0 ? i32(toAt) : Refusal.badCompression;
}

function inflateBlock(startAt: usize, endAt: usize, toAt: usize, limitAt: usize): i32 {
  let at = readLiterals(startAt, endAt);
  if (at === 0 || at >= endAt) return Refusal.badCompression;
  let count = u32(load<u8>(at++));
  if (count === 255) {
    count = u32(load<u16>(at)) + 0x7f00;
    at += 2;
  } else if (count >= 128) {
    count = ((count - 128) << 8) + load<u8>(at++);
  }
  let restAt = i32(toAt);
  if (count > 0) {
    at = readTables(at, endAt);
    if (at === 0 || !beginBits(at, endAt)) return Refusal.badCompression;
    restAt = runSequences(count, toAt, limitAt);
    if (restAt < 0) return restAt;
  } else if (at !== endAt) {
    return Refusal.badCompression;
  }
  const restBytes = literalsEndAt - literalsAt;
  if (restBytes > limitAt - restAt) return Refusal.inflatesTooFar;
  copyLoosely(restAt, literalsAt, restBytes);
  return restAt + i32(restBytes);
}

/**
 * Decodes exactly one frame, with `ZSTD_WORK_BYTES` at `work`. Returns where its output ends, or a refusal. It may read
 * 16 bytes before its input, and read and write 16 past the ends that it is given.
 */
export function inflateZstd(fromAt: usize, endAt: usize, startAt: usize, limitAt: usize, work: usize): i32 {
  const descriptor = u32(load<u8>(fromAt, 4));
  if (endAt - fromAt < 9 || load<u32>(fromAt) !== MAGIC || descriptor & 8) return Refusal.badCompression;
  const isOneSegment = (descriptor & 32) !== 0;
  const dictionaryAt = fromAt + (isOneSegment ? 5 : 6);
  const sizeAt = dictionaryAt + ((1 << (descriptor & 3)) >> 1);
  if (lowBits(load<u32>(dictionaryAt), 8 * u32(sizeAt - dictionaryAt)) !== 0) return Refusal.badCompression;
  const sizeBytes: u32 = descriptor >> 6 ? 1 << (descriptor >> 6) : u32(isOneSegment);
  let statedBytes = sizeBytes === 8 ? load<u64>(sizeAt) : u64(lowBits(load<u32>(sizeAt), 8 * sizeBytes));
  if (sizeBytes === 2) statedBytes += 256;
  if (statedBytes > u64(limitAt - startAt)) return Refusal.inflatesTooFar;
  const scale = u64(load<u8>(fromAt, 5));
  const window = isOneSegment ? statedBytes : (8 + (scale & 7)) << (7 + (scale >> 3));
  if (window > MAX_WINDOW_BYTES) return Refusal.inflatesTooFar;

  workAt = work;
  outputAt = startAt;
  windowBytes = usize(window);
  recent1 = 1;
  recent2 = 4;
  recent3 = 8;
  beginFrame(work);
  store<i32>(work + LOGS_AT, -1);
  listLengths(work + LITERAL_CODES_AT, 0, 16, LITERAL_EXTRA_BITS, LITERAL_LENGTHS);
  listLengths(work + MATCH_CODES_AT, 3, 32, MATCH_EXTRA_BITS, MATCH_LENGTHS);

  const maxBlockBytes = min(windowBytes, MAX_BLOCK_BYTES);
  // Each block may bring new tables, so a frame of many tiny ones would cost far more than its size.
  let blocksLeft = (limitAt - startAt) >> 10;
  let at = sizeAt + sizeBytes;
  let toAt = startAt;
  for (let head: u32 = 0; (head & 1) === 0; ) {
    if (at + 3 > endAt) return Refusal.badCompression;
    if (blocksLeft-- === 0) return Refusal.inflatesTooFar;
    head = load<u32>(at) & 0xffffff;
    const kind = (head >> 1) & 3;
    const bytes = usize(head >> 3);
    const dataAt = at + 3;
    at = dataAt + (kind === 1 ? 1 : bytes);
    if (kind === 3 || bytes > maxBlockBytes || at > endAt) return Refusal.badCompression;
    if (kind === 2) {
      const blockEndAt = inflateBlock(dataAt, at, toAt, limitAt);
      if (blockEndAt < 0) return blockEndAt;
      if (usize(blockEndAt) - toAt > maxBlockBytes) return Refusal.badCompression;
      toAt = blockEndAt;
      continue;
    }
    if (bytes > limitAt - toAt) return Refusal.inflatesTooFar;
    if (kind === 0) copyLoosely(toAt, dataAt, bytes);
    else memory.fill(toAt, load<u8>(dataAt), bytes);
    toAt += bytes;
  }
  const hasChecksum = (descriptor & 4) !== 0;
  const isWhole =
    at + (hasChecksum ? 4 : 0) === endAt &&
    (sizeBytes === 0 || statedBytes === u64(toAt - startAt)) &&
    (!hasChecksum || load<u32>(at) === u32(xxh64(startAt, toAt - startAt)));
  return isWhole ? i32(toAt) : Refusal.badCompression;
}
