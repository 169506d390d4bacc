// Steps through JSON that a zero byte follows. It knows no escapes: what has one is for the general parser.
import { decode, textEnd } from './base64';

export enum Char {
  space = 0x20,
  quote = 0x22,
  comma = 0x2c,
  zero = 0x30,
  colon = 0x3a,
  openList = 0x5b,
  backslash = 0x5c,
  closeList = 0x5d,
  openObject = 0x7b,
  closeObject = 0x7d,
}

const MAX_ID_DIGITS: usize = 39;
const LOW_HALF: u64 = 0xffff_ffff;

export let cursor: usize = 0;

export function seek(at: usize): void {
  cursor = at;
}

/** The next byte that is no white space. */
export function peek(): i32 {
  let byte = i32(load<u8>(cursor));
  while (byte <= Char.space && (byte === Char.space || byte === 10 || byte === 13 || byte === 9)) {
    byte = load<u8>(++cursor);
  }
  return byte;
}

export function take(char: Char): bool {
  if (inline.always(peek()) !== char) return false;
  cursor++;
  return true;
}

/** `word` is ASCII, of 16 characters at most. */
export function takeWord(word: string): bool {
  inline.always(peek());
  const wordAt = changetype<usize>(word);
  const expected = i8x16.narrow_i16x8_u(v128.load(wordAt), v128.load(wordAt, 16));
  if (ctz(~i8x16.bitmask(i8x16.eq(v128.load(cursor), expected))) < word.length) return false;
  cursor += word.length;
  return true;
}

/** A property's name, with its quotes, and the colon after it. */
export function takeName(quoted: string): bool {
  const startAt = cursor;
  if (inline.always(takeWord(quoted)) && inline.always(take(Char.colon))) return true;
  cursor = startAt;
  return false;
}

/** Decodes a string to `toAt`. Returns where its bytes end, or 0. */
export function takeBase64(toAt: usize): usize {
  if (!take(Char.quote)) return 0;
  const endAt = decode(toAt, cursor);
  if (endAt === 0 || load<u8>(textEnd) !== Char.quote) return 0;
  cursor = textEnd + 1;
  return endAt;
}

/** Stores a number, or a string of digits, as a u128. */
export function takeId(toAt: usize): bool {
  const isQuoted = take(Char.quote);
  const startAt = cursor;
  let at = startAt;
  let low: u64 = 0;
  let high: u64 = 0;
  for (let scale: u64 = 1_000_000_000; scale === 1_000_000_000; ) {
    let part: u64 = 0;
    for (scale = 1; scale < 1_000_000_000; scale *= 10) {
      const digit = u32(load<u8>(at)) - Char.zero;
      if (digit > 9) break;
      part = part * 10 + digit;
      at++;
    }
    const first = (low & LOW_HALF) * scale + part;
    const second = (low >> 32) * scale + (first >> 32);
    const third = (high & LOW_HALF) * scale + (second >> 32);
    const fourth = (high >> 32) * scale + (third >> 32);
    if (fourth > LOW_HALF) return false;
    low = (second << 32) | (first & LOW_HALF);
    high = (fourth << 32) | (third & LOW_HALF);
  }
  const digits = at - startAt;
  if (digits === 0 || digits > MAX_ID_DIGITS) return false;
  if (isQuoted ? load<u8>(at++) !== Char.quote : digits > 1 && load<u8>(startAt) === Char.zero) return false;
  store<u64>(toAt, low);
  store<u64>(toAt, high, 8);
  cursor = at;
  return true;
}

/** Goes to the comma or bracket that ends a property or its value. It checks nothing: someone must parse that later. */
export function skipValue(): bool {
  let depth = 0;
  let isInString = false;
  for (let at = cursor; load<u8>(at) !== 0; at++) {
    const byte = i32(load<u8>(at));
    if (byte === Char.backslash) return false;
    if (byte === Char.quote) isInString = !isInString;
    if (isInString) continue;
    const closes = byte === Char.closeList || byte === Char.closeObject;
    if (depth === 0 && (closes || byte === Char.comma)) {
      cursor = at;
      return true;
    }
    if (closes) depth--;
    else if (byte === Char.openList || byte === Char.openObject) depth++;
  }
  return false;
}
