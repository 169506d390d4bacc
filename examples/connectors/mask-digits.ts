// A transform in AssemblyScript, which hides the digits inside a record's strings.
// npx asc mask-digits.ts -O -o mask-digits.wasm

const QUOTE: u8 = 0x22;
const BACKSLASH: u8 = 0x5c;
const STAR: u8 = 0x2a;

let input = new Uint8Array(0);

export function alloc(length: i32): usize {
  if (input.length < length) input = new Uint8Array(length);
  return input.dataStart;
}

export function transform(at: usize, length: i32): u64 {
  let isInString = false;
  for (let index = 0; index < length; index++) {
    const byte = input[index];
    // An escape is left whole: \u0007 has four more characters than \n.
    if (byte === BACKSLASH) index += input[index + 1] === 0x75 ? 5 : 1;
    else if (byte === QUOTE) isInString = !isInString;
    else if (isInString && byte >= 0x30 && byte <= 0x39) input[index] = STAR;
  }
  return (u64(at) << 32) | u64(length);
}
