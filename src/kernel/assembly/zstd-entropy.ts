// Zstandard's entropy coding, after RFC 8878: bits that are read backwards, FSE tables and Huffman codes.
// Memory may be read up to 16 bytes before and after any range. A position of 0 stands for a fault.

/** An entry of an FSE table. */
const SYMBOL_AT: usize = 0; // u8
const BIT_COUNT_AT: usize = 1; // u8
const BASE_AT: usize = 2; // u16
export const FSE_TABLE_BYTES: usize = 4 << 9;

const MAX_CODE_BITS: u32 = 11;
const MAX_WEIGHT_LOG: u32 = 6;

// In the work area.
const COUNTS_AT: usize = 0; // i16 for each symbol
const NEXT_STATES_AT: usize = 512; // u16 for each symbol
const WEIGHTS_AT: usize = 1024; // u8 for each literal
const WEIGHT_TABLE_AT: usize = 1536;
const CODES_AT: usize = 2048; // a symbol and its length, for each run of `codeBits` bits
export const ENTROPY_WORK_BYTES: usize = CODES_AT + (2 << MAX_CODE_BITS);

let workAt: usize = 0;
let streamAt: usize = 0;
/** Negative once more have been read than there are. */
export let bitsLeft: i32 = 0;
/** Of the FSE table that was last read. */
export let tableLog: u32 = 0;
/** Zero until a Huffman table has been read. */
let codeBits: u32 = 0;

export function beginFrame(at: usize): void {
  workAt = at;
  codeBits = 0;
}

export function highBit(value: u32): u32 {
  return 31 - clz<u32>(value);
}

export function beginBits(startAt: usize, endAt: usize): bool {
  if (endAt <= startAt || load<u8>(endAt - 1) === 0) return false;
  streamAt = startAt;
  bitsLeft = i32(8 * (endAt - 1 - startAt) + highBit(load<u8>(endAt - 1)));
  return true;
}

/** Up to 32. Past the stream's start they mean nothing, and the caller must stop within 120 bits. */
export function readBits(count: u32): u32 {
  bitsLeft -= count;
  return u32((load<u64>(streamAt + (bitsLeft >> 3)) >> (bitsLeft & 7)) & ((u64(1) << count) - 1));
}

export function symbolOf(tableAt: usize, state: u32): u32 {
  return load<u8>(tableAt + state * 4, SYMBOL_AT);
}

export function stateAfter(tableAt: usize, state: u32): u32 {
  const entryAt = tableAt + state * 4;
  return u32(load<u16>(entryAt, BASE_AT)) + inline.always(readBits(load<u8>(entryAt, BIT_COUNT_AT)));
}

/** The counts, each an i16, add up to the table's size, with -1 taking one entry. */
export function buildTable(tableAt: usize, countsAt: usize, symbolCount: u32, log: u32): void {
  const size: u32 = 1 << log;
  const nextStatesAt = workAt + NEXT_STATES_AT;
  let spreadCount = size;
  for (let symbol: u32 = 0; symbol < symbolCount; symbol++) {
    const count = load<i16>(countsAt + symbol * 2);
    if (count < 0) store<u8>(tableAt + --spreadCount * 4, u8(symbol), SYMBOL_AT);
    store<u16>(nextStatesAt + symbol * 2, u16(abs<i32>(count)));
  }
  let state: u32 = 0;
  for (let symbol: u32 = 0; symbol < symbolCount; symbol++) {
    for (let left = i32(load<i16>(countsAt + symbol * 2)); left > 0; left--) {
      store<u8>(tableAt + state * 4, u8(symbol), SYMBOL_AT);
      do state = (state + (size >> 1) + (size >> 3) + 3) & (size - 1);
      while (state >= spreadCount);
    }
  }
  for (let entryAt = tableAt; entryAt < tableAt + size * 4; entryAt += 4) {
    const nextAt = nextStatesAt + usize(load<u8>(entryAt, SYMBOL_AT)) * 2;
    const next = u32(load<u16>(nextAt));
    const bitCount = log - highBit(next);
    store<u16>(nextAt, u16(next + 1));
    store<u8>(entryAt, u8(bitCount), BIT_COUNT_AT);
    store<u16>(entryAt, u16((next << bitCount) - size), BASE_AT);
  }
  tableLog = log;
}

export function buildConstantTable(tableAt: usize, symbol: u32): void {
  store<u32>(tableAt, symbol);
  tableLog = 0;
}

/** Builds the table that is described at `startAt`, and returns where the description ends. */
export function readTable(tableAt: usize, startAt: usize, endAt: usize, maxSymbol: u32, maxLog: u32): usize {
  const countsAt = workAt + COUNTS_AT;
  const log = u32(load<u8>(startAt) & 15) + 5;
  if (startAt >= endAt || log > maxLog) return 0;
  let position: u32 = 4;
  let symbol: u32 = 0;
  let followsZero = false;
  for (let left: u32 = 1 << log; left > 0; ) {
    if (symbol > maxSymbol || startAt + (position >> 3) >= endAt) return 0;
    const bits = load<u32>(startAt + (position >> 3)) >> (position & 7);
    if (followsZero) {
      for (let zeros = bits & 3; zeros > 0; zeros--) store<i16>(countsAt + symbol++ * 2, 0);
      followsZero = (bits & 3) === 3;
      position += 2;
      continue;
    }
    // The smallest values take one bit less.
    const shortBits = highBit(left + 1);
    const half: u32 = 1 << shortBits;
    const shortCount = half * 2 - 2 - left;
    let value = bits & (half - 1);
    position += shortBits;
    if (value >= shortCount) {
      if (bits & half) value += half - shortCount;
      position++;
    }
    store<i16>(countsAt + symbol++ * 2, i16(value - 1));
    left -= value ? value - 1 : 1;
    followsZero = value === 1;
  }
  const nextAt = startAt + ((position + 7) >> 3);
  if (nextAt > endAt) return 0;
  buildTable(tableAt, countsAt, symbol, log);
  return nextAt;
}

/** Two states take turns until the bits run out. Returns how many weights there are, or 0. */
function decodeWeights(startAt: usize, endAt: usize): u32 {
  const tableAt = workAt + WEIGHT_TABLE_AT;
  const bitsAt = readTable(tableAt, startAt, endAt, MAX_CODE_BITS + 1, MAX_WEIGHT_LOG);
  if (bitsAt === 0 || !beginBits(bitsAt, endAt)) return 0;
  let state = readBits(tableLog);
  let otherState = readBits(tableLog);
  if (bitsLeft < 0) return 0;
  for (let count: u32 = 0; count < 254; count++) {
    store<u16>(
      workAt + WEIGHTS_AT + count,
      u16(symbolOf(tableAt, state) | (symbolOf(tableAt, otherState) << 8)),
    );
    const nextState = stateAfter(tableAt, state);
    if (bitsLeft < 0) return count + 2;
    state = otherState;
    otherState = nextState;
  }
  return 0;
}

/** Builds the Huffman table that is described at `startAt`, and returns where the description ends. */
export function readCodes(startAt: usize, endAt: usize): usize {
  const weightsAt = workAt + WEIGHTS_AT;
  const head = u32(load<u8>(startAt));
  const nextAt = startAt + 1 + (head < 128 ? head : (head - 126) >> 1);
  if (nextAt > endAt) return 0;
  const count = head < 128 ? decodeWeights(startAt + 1, nextAt) : head - 127;
  for (let index: u32 = 0; head >= 128 && index < count; index++) {
    const pair = load<u8>(startAt + 1 + (index >> 1));
    store<u8>(weightsAt + index, index & 1 ? pair & 15 : pair >> 4);
  }
  let total: u32 = 0;
  for (let index: u32 = 0; index < count; index++) total += (u32(1) << u32(load<u8>(weightsAt + index))) >> 1;
  if (total === 0) return 0;
  const bitCount = highBit(total) + 1;
  // The last weight is what brings the total to a power of two.
  const missing = (u32(1) << bitCount) - total;
  if (bitCount > MAX_CODE_BITS || popcnt<u32>(missing) !== 1) return 0;
  store<u8>(weightsAt + count, u8(highBit(missing) + 1));

  let entryAt = workAt + CODES_AT;
  for (let weight: u32 = 1; weight <= bitCount; weight++) {
    for (let symbol: u32 = 0; symbol <= count; symbol++) {
      if (u32(load<u8>(weightsAt + symbol)) !== weight) continue;
      for (let left: u32 = 1 << (weight - 1); left > 0; left--, entryAt += 2)
        store<u16>(entryAt, u16(symbol | ((bitCount + 1 - weight) << 8)));
    }
    if (entryAt === workAt + CODES_AT) return 0;
  }
  codeBits = bitCount;
  return nextAt;
}

/** False unless the stream holds exactly the literals from `toAt` to `toEndAt`. */
export function decodeLiterals(startAt: usize, endAt: usize, toAt: usize, toEndAt: usize): bool {
  if (codeBits === 0 || !beginBits(startAt, endAt)) return false;
  const codesAt = workAt + CODES_AT;
  const mask: u32 = (1 << codeBits) - 1;
  // A code is known by its own bits, so whatever lies in front of the stream may fill up the last ones.
  let position = bitsLeft - i32(codeBits);
  const lastPosition = -i32(codeBits);
  let at = toAt;
  for (; at < toEndAt && position > lastPosition; at++) {
    const entry = u32(
      load<u16>(codesAt + ((load<u32>(startAt + (position >> 3)) >> (position & 7)) & mask) * 2),
    );
    store<u8>(at, u8(entry));
    position -= entry >> 8;
  }
  return at === toEndAt && position === lastPosition;
}
