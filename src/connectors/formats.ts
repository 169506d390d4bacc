/** Between a payload and a record's value. */
import { messageOf } from '../base/errors.js';
import { parseJson, stringifyJson } from './json.js';
import { BadRecord, type Format } from './plugin.js';

const LINE_END = Buffer.from('\n');
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

function textOf(payload: string | Uint8Array): string {
  try {
    return typeof payload === 'string' ? payload : utf8.decode(payload);
  } catch {
    throw new BadRecord('It is not valid UTF-8.');
  }
}

export function decodeValue(payload: string | Uint8Array, format: Format): unknown {
  if (format === 'bytes') return typeof payload === 'string' ? Buffer.from(payload) : payload;
  const text = textOf(payload);
  if (format === 'text') return text;
  try {
    return parseJson(text.startsWith('\uFEFF') ? text.slice(1) : text);
  } catch (error) {
    throw new BadRecord(`It is not JSON: ${messageOf(error)}`);
  }
}

/** A value that is neither text nor bytes goes as JSON in any format. */
export function encodeValue(value: unknown, format: Format): string | Uint8Array {
  if (format !== 'json' && (typeof value === 'string' || value instanceof Uint8Array)) return value;
  try {
    return stringifyJson(value);
  } catch (error) {
    throw new BadRecord(messageOf(error));
  }
}

export const encodeText = (value: unknown, format: Format) => textOf(encodeValue(value, format));

/** A line for each value. Bytes are not taken for text, so they may be in any encoding. */
export function encodeLines(values: readonly unknown[], format: Format): Buffer {
  if (format === 'json') return Buffer.from(values.map((value) => `${encodeText(value, format)}\n`).join(''));
  return Buffer.concat(
    values.flatMap((value) => {
      const line = Buffer.from(format === 'text' ? encodeText(value, format) : encodeValue(value, format));
      if (line.includes('\n') || line.includes('\r'))
        throw new BadRecord('It has a line break, so it is no line.');
      return [line, LINE_END];
    }),
  );
}
