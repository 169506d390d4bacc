// Standard base64, sixteen characters at a time. Both directions read and write up to 16 bytes past their ends.

const PAD: u8 = 0x3d;

// V8 builds a constant vector anew at each use, but keeps one that was loaded in a register.
const decoding = memory.data<u8>(
  [
    // By a character's high half: its class. Classes 2 to 7 hold the alphabet.
    1, 1, 2, 4, 8, 16, 8, 16, 1, 1, 1, 1, 1, 1, 1, 1,
    // By its low half: the classes in which that is no digit.
    11, 3, 3, 3, 3, 3, 3, 3, 3, 3, 7, 21, 23, 23, 23, 21,
    // By its high half, or one less for a slash: what turns it into its value.
    0, 16, 19, 4, 191, 191, 185, 185, 0, 0, 0, 0, 0, 0, 0, 0,
  ],
  16,
);
/** By the run of the alphabet that a value is in: what turns it into its character. */
const encoding = memory.data<u8>(
  [71, 252, 252, 252, 252, 252, 252, 252, 252, 252, 252, 237, 240, 65, 0, 0],
  16,
);

/** Where the text that `decode` last read has ended. */
export let textEnd: usize = 0;

/** Decodes up to the first byte that is no base64. Returns where the bytes end, or 0 unless they encode to that text. */
export function decode(toAt: usize, fromAt: usize): usize {
  const classes = v128.load(decoding);
  const strangers = v128.load(decoding, 16);
  const shifts = v128.load(decoding, 32);
  const lowHalf = i8x16.splat(15);
  const slash = i8x16.splat(0x2f);
  const sixBits = i8x16.splat(63);
  const weights = i32x4.splat(0x0001_1000);
  let faults: i32;
  do {
    const text = v128.load(fromAt);
    const high = v128.and(i16x8.shr_u(text, 4), lowHalf);
    const misfits = v128.and(v128.swizzle(classes, high), v128.swizzle(strangers, v128.and(text, lowHalf)));
    faults = i8x16.bitmask(i8x16.gt_s(misfits, i8x16.splat(0)));
    const values = v128.and(
      i8x16.add(text, v128.swizzle(shifts, i8x16.add(high, i8x16.eq(text, slash)))),
      sixBits,
    );
    const pairs = v128.or(i16x8.shr_u(i16x8.shl(values, 8), 2), i16x8.shr_u(values, 8));
    const groups = i32x4.dot_i16x8_s(pairs, weights);
    v128.store(toAt, v128.shuffle<u8>(groups, groups, 2, 1, 0, 6, 5, 4, 10, 9, 8, 14, 13, 12, 0, 0, 0, 0));
    fromAt += 16;
    toAt += 12;
  } while (faults === 0);

  const digits = usize(ctz(faults));
  const padAt = fromAt - 16 + digits;
  const endAt = toAt - 12 + ((digits * 3) >> 2);
  const padBytes = -digits & 3;
  textEnd = padAt + padBytes;
  if (padBytes === 0) return endAt;
  if (padBytes === 3 || load<u8>(padAt) !== PAD || load<u8>(textEnd - 1) !== PAD) return 0;
  // The last digit's spare bits have gone to the top of the next byte.
  return load<u8>(endAt) >> u8(8 - 2 * padBytes) ? 0 : endAt;
}

function digitsOf(bytes: v128, shifts: v128): v128 {
  // Each 16 bits hold two values, and a multiplication stands for a shift that differs by lane.
  const pairs = v128.shuffle<u8>(bytes, bytes, 1, 0, 2, 1, 4, 3, 5, 4, 7, 6, 8, 7, 10, 9, 11, 10);
  const aligned = i16x8.mul(pairs, i32x4.splat(0x0010_0001));
  const values = v128.or(i16x8.shr_u(aligned, 10), v128.and(i16x8.shl(aligned, 4), i16x8.splat(0x3f00)));
  const run = v128.or(
    i8x16.sub_sat_u(values, i8x16.splat(51)),
    v128.and(i8x16.lt_s(values, i8x16.splat(26)), i8x16.splat(13)),
  );
  return i8x16.add(values, v128.swizzle(shifts, run));
}

/** Returns where the text ends. */
export function encode(toAt: usize, fromAt: usize, bytes: usize): usize {
  const shifts = v128.load(encoding);
  for (; bytes >= 12; bytes -= 12) {
    v128.store(toAt, inline.always(digitsOf(v128.load(fromAt), shifts)));
    fromAt += 12;
    toAt += 16;
  }
  const isWanted = i8x16.lt_s(
    i8x16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15),
    i8x16.splat(i8(bytes)),
  );
  v128.store(toAt, inline.always(digitsOf(v128.and(v128.load(fromAt), isWanted), shifts)));
  store<u16>(toAt + (bytes * 4 + 2) / 3, u16(PAD) * 0x101);
  return toAt + ((bytes + 2) / 3) * 4;
}
