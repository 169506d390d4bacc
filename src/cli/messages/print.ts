import { isUtf8 } from 'node:buffer';
import { printable } from '../../base/printable.js';
import type { HeaderValue, PolledMessage } from '../../client/index.js';
import { asTime } from '../output.js';
import type { Session } from '../session.js';

export interface PrintOptions {
  readonly showHeaders?: boolean;
  readonly raw?: boolean;
  readonly keys?: boolean;
  readonly keySeparator?: string;
}

const NEWLINE = Buffer.from('\n');
const NO_KEY = Buffer.alloc(0);
const KEY_COLUMN_WIDTH = 16;

const hex = (bytes: Uint8Array) => `0x${Buffer.from(bytes).toString('hex')}`;
const textOf = (bytes: Buffer) => (isUtf8(bytes) ? printable(bytes.toString()) : hex(bytes));
const encodingOf = (bytes: Buffer) => (isUtf8(bytes) ? 'utf8' : 'base64');

/** Kafka's headers have no kinds, so their text comes as bytes. */
function readable(bytes: Uint8Array): string {
  const text = Buffer.from(bytes).toString();
  return isUtf8(bytes) && printable(text) === text ? text : hex(bytes);
}

function plainValue(value: HeaderValue, showBytes: typeof hex): string | number | boolean {
  return value instanceof Uint8Array ? showBytes(value) : typeof value === 'bigint' ? String(value) : value;
}

function headersOf(message: PolledMessage, showBytes = hex): Record<string, unknown> | string {
  try {
    return Object.fromEntries(
      Object.entries(message.headers).map(([key, value]) => [key, plainValue(value, showBytes)]),
    );
  } catch {
    return hex(message.headerBytes); // Encrypted by the sender.
  }
}

function jsonOf(message: PolledMessage): string {
  const { partitionId, offset, timestamp, id, key, deleted, payload } = message;
  const encoding = encodingOf(payload);
  const keyFields = key && { keyEncoding: encodingOf(key), key: key.toString(encodingOf(key)), deleted };
  const fields = { partitionId, offset, timestamp, id: String(id), headers: headersOf(message) };
  return printable(
    JSON.stringify({ ...fields, ...keyFields, encoding, payload: payload.toString(encoding) }),
  );
}

/** Prints messages as they come, so any number of them takes little memory. */
export class MessagePrinter {
  readonly #session: Session<PrintOptions>;
  /** A poll's JSON is one array. A tail has no end, so its JSON is an object a line. */
  readonly #isEndless: boolean;
  /** Unless it was asked, a person gets the column if the first messages have keys. A script's columns never move. */
  #showsKeys: boolean | undefined;
  /** Between the key and the payload of a raw line, if it is to have both. */
  readonly #separator: Buffer | undefined;
  #count = 0;

  constructor(
    session: Session<PrintOptions>,
    { isEndless, wantsKeys }: { readonly isEndless: boolean; readonly wantsKeys: boolean | undefined },
  ) {
    const { keys, keySeparator = keys ? '\t' : undefined } = session.options;
    this.#separator = keySeparator === undefined ? undefined : Buffer.from(keySeparator);
    this.#showsKeys = wantsKeys;
    this.#session = session;
    this.#isEndless = isEndless;
  }

  async print(messages: readonly PolledMessage[]): Promise<void> {
    const { options, output } = this.#session;
    if (messages.length === 0) return;
    this.#showsKeys ??= process.stdout.isTTY === true && messages.some(({ key }) => key);
    if (options.raw && !output.isJson) {
      const parts = messages.flatMap((message) => this.#rawPartsOf(message));
      const shown = (part: Buffer) =>
        part === NEWLINE || part === this.#separator ? String(part) : textOf(part);
      await output.stream(process.stdout.isTTY ? parts.map(shown).join('') : Buffer.concat(parts));
    } else await output.stream(messages.map((message) => this.#textOf(message)).join(''));
  }

  /** A tombstone has no payload, so its line is its key alone, or else it has none. */
  #rawPartsOf({ key = NO_KEY, deleted, payload }: PolledMessage): Buffer[] {
    if (this.#separator === undefined) return deleted ? [] : [payload, NEWLINE];
    return deleted ? [key, NEWLINE] : [key, this.#separator, payload, NEWLINE];
  }

  async finish(): Promise<void> {
    const { options, output } = this.#session;
    if (output.isJson) await output.stream(this.#count === 0 ? '[]\n' : '\n]\n');
    else if (this.#count === 0 && !options.raw) output.done('No messages.');
  }

  #textOf(message: PolledMessage): string {
    const { options, output } = this.#session;
    const isFirst = this.#count++ === 0;
    if (output.isJson)
      return this.#isEndless ? `${jsonOf(message)}\n` : `${isFirst ? '[' : ','}\n  ${jsonOf(message)}`;
    const keyCell = (text: string) => (this.#showsKeys ? `${text.padEnd(KEY_COLUMN_WIDTH)}  ` : '');
    const key = textOf(message.key ?? NO_KEY);
    const deletion = this.#showsKeys ? '(deleted)' : `(deleted: ${key})`;
    const row = (partition: string | number, offset: string | number, time: string, rest: string) =>
      `${String(partition).padEnd(9)}  ${String(offset).padEnd(10)}  ${time.padEnd(24)}  ${rest}\n`;
    const headers =
      options.showHeaders && message.hasHeaders
        ? `  ${printable(JSON.stringify(headersOf(message, readable)))}`
        : '';
    return (
      (isFirst ? row('Partition', 'Offset', 'Time', `${keyCell('Key')}Payload`) : '') +
      row(
        message.partitionId,
        message.offset,
        asTime(message.timestamp),
        keyCell(key) + (message.deleted ? deletion : textOf(message.payload)) + headers,
      )
    );
  }
}
