/** The one reader of text that people saved: UTF-8 or UTF-16, with or without a mark, with any line ending. */

/** Enough to see every byte-order mark. */
const SNIFF_BYTES = 4;

function notText(name: string, cause: string): Error {
  return new Error(`${name} ${cause}. Save it as UTF-8.`);
}

export function detectEncoding(start: Uint8Array, name: string): string {
  const [first, second, third, fourth] = start;
  const isMarkedLittleEndian = first === 0xff && second === 0xfe;
  if (
    (first === 0 && second === 0) ||
    (third === 0 && fourth === 0 && (second === 0 || isMarkedLittleEndian))
  ) {
    throw notText(name, 'is UTF-32 or not text');
  }
  // Without a mark, UTF-16 shows itself by the zero half of its first character.
  if (isMarkedLittleEndian || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}

/** Returns a function that decodes successive chunks. It drops the byte-order mark. */
function createDecoder(start: Uint8Array, name: string) {
  const decoder = new TextDecoder(detectEncoding(start, name), { fatal: true });
  return (bytes: Uint8Array, isLast: boolean): string => {
    let text: string;
    try {
      text = decoder.decode(bytes, { stream: !isLast });
    } catch {
      throw notText(name, `is not valid ${decoder.encoding.toUpperCase()}; it may be in a legacy code page`);
    }
    if (text.includes('\0')) throw notText(name, 'holds zero bytes, so it is not text in a known encoding');
    return text;
  };
}

/** A whole file, with every line ending made `\n`. `name` is for error messages. */
export function decodeText(bytes: Uint8Array, name: string): string {
  return createDecoder(bytes, name)(bytes, true).replace(/\r\n?/g, '\n');
}

async function* decodeChunks(chunks: AsyncIterable<Uint8Array>, name: string): AsyncGenerator<string> {
  let start = Buffer.alloc(0);
  let decode: ReturnType<typeof createDecoder> | undefined;
  for await (const chunk of chunks) {
    if (decode) {
      yield decode(chunk, false);
      continue;
    }
    start = Buffer.concat([start, chunk]);
    if (start.length < SNIFF_BYTES) continue;
    decode = createDecoder(start, name);
    yield decode(start, false);
  }
  yield decode ? decode(new Uint8Array(0), true) : createDecoder(start, name)(start, true);
}

/** Yields the lines that each chunk completes, so that a slow pipe is passed on as it comes. */
export async function* decodeLines(
  chunks: AsyncIterable<Uint8Array>,
  name: string,
  maxLineLength: number,
): AsyncGenerator<string[]> {
  let unfinished = '';
  let endedInReturn = false;
  for await (const text of decodeChunks(chunks, name)) {
    if (text === '') continue;
    const lines = (endedInReturn && text.startsWith('\n') ? text.slice(1) : text).split(/\r\n?|\n/);
    endedInReturn = text.endsWith('\r');
    lines[0] = unfinished + lines[0];
    if (lines.some((line) => line.length > maxLineLength)) {
      throw new Error(`${name} has a line longer than ${maxLineLength} characters.`);
    }
    unfinished = lines.pop() ?? '';
    if (lines.length > 0) yield lines;
  }
  if (unfinished !== '') yield [unfinished];
}
