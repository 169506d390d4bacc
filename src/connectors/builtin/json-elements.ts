/** Finds the records of JSON that is laid out over many lines, without parsing them. */

/** `array`: its elements are the records. `values`: objects, one after another. */
export type Layout = 'lines' | 'array' | 'values';

export interface Span {
  readonly start: number;
  /** Or -1, if the bytes end first or its brackets do not match. */
  readonly end: number;
}

const [LINE_FEED, CARRIAGE_RETURN, SPACE, QUOTE, COMMA, COLON, BACKSLASH] = [10, 13, 32, 34, 44, 58, 92];
const MAX_LEADING_LINES = 100;
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [91, 93, 123, 125];

/** Reads bytes as the code units of their encoding. */
function unitsOf(bytes: Buffer, encoding: string) {
  if (encoding === 'utf-8') return { step: 1, unitAt: (at: number) => bytes[at] as number };
  const isLittleEndian = encoding === 'utf-16le';
  return {
    step: 2,
    unitAt: (at: number) => (isLittleEndian ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at)),
  };
}

const isBlank = (unit: number) => unit <= SPACE || unit === COMMA;

export function nextLine(bytes: Buffer, start: number, encoding: string): Span {
  const step = encoding === 'utf-8' ? 1 : 2;
  const lowAt = encoding === 'utf-16be' ? 1 : 0;
  for (let end = start; end + step <= bytes.length; end += step) {
    const low = bytes[end + lowAt];
    if ((low === LINE_FEED || low === CARRIAGE_RETURN) && (step === 1 || bytes[end + 1 - lowAt] === 0))
      return { start, end };
  }
  return { start, end: -1 };
}

/** `array` is where `from` lies: outside the array of records, inside it, or in a file without one. */
export function nextElement(
  bytes: Buffer,
  from: number,
  encoding: string,
  array: 'outside' | 'inside' | 'none',
): Span {
  const { step, unitAt } = unitsOf(bytes, encoding);
  const isInBytes = (at: number) => at + step <= bytes.length;
  let start = from;
  for (let place = array; isInBytes(start); start += step) {
    const unit = unitAt(start);
    if (unit === 0xef && step === 1 && (bytes[start + 1] ?? 0xbb) === 0xbb) start += 2;
    else if (unit === OPEN_ARRAY && place === 'outside') place = 'inside';
    else if (unit === CLOSE_ARRAY && place === 'inside') place = 'outside';
    else if (!isBlank(unit) && unit !== 0xfeff) break;
  }
  if (!isInBytes(start)) return { start: bytes.length, end: -1 };
  const closers: number[] = [];
  const isAfterKey = (at: number) => at > start && unitAt(at - step) === QUOTE;
  let isInString = false;
  for (let at = start; isInBytes(at); at += step) {
    const unit = unitAt(at);
    if (isInString) {
      if (unit === BACKSLASH) at += step;
      // No string holds a line break, so a missing quote costs only its own record.
      else if (unit === QUOTE || unit === LINE_FEED) isInString = false;
    } else if (unit === QUOTE) isInString = true;
    else if (unit === OPEN_ARRAY) closers.push(CLOSE_ARRAY);
    // A key outside an object has lost its opening brace. Its values must not pass for records.
    else if (unit === OPEN_OBJECT || (unit === COLON && isAfterKey(at) && closers.at(-1) !== CLOSE_OBJECT))
      closers.push(CLOSE_OBJECT);
    else if (closers.length === 0) {
      if (at > start && (isBlank(unit) || unit === CLOSE_ARRAY)) return { start, end: at };
    } else if (unit === CLOSE_ARRAY || unit === CLOSE_OBJECT) {
      // Or the end of the array would close a record that lacks a brace, with all the later ones inside it.
      if (closers.pop() !== unit) break;
      if (closers.length === 0) return { start, end: at + step };
    }
  }
  return { start, end: -1 };
}

function layoutBegunBy(line: string): Layout {
  const isOpen = nextElement(Buffer.from(line), 0, 'utf-8', 'none').end < 0;
  if (isOpen && /^\[\s*($|[{["\d-])/.test(line)) return 'array';
  return isOpen && /^\{(.*[{[])?$/.test(line) ? 'values' : 'lines';
}

/** By the first line that is not blank. Undefined until that line has ended. `name` is for the error. */
export function layoutOf(bytes: Buffer, encoding: string, name: string): Layout | undefined {
  const text = new TextDecoder(encoding).decode(bytes).trimStart();
  const lines = text.split(/[\r\n]+/, MAX_LEADING_LINES).map((line) => line.trim());
  lines.pop();
  const [first] = lines;
  if (first === undefined) return undefined;
  // Read by lines, it would give fragments as records.
  const afterComments = lines.find((line) => !/^(\/[/*]|\*|#|```)/.test(line)) ?? first;
  if (afterComments !== first && layoutBegunBy(afterComments) !== 'lines') {
    throw new Error(`${name} has a comment or a code fence before its JSON. Remove it.`);
  }
  return layoutBegunBy(first);
}
