import { isUtf8 } from 'node:buffer';
import { printable } from '../../base/printable.js';
import type { HeaderValue, PolledMessage } from '../../client/index.js';
import { asTime } from '../output.js';
import type { Session } from '../session.js';

export interface PrintOptions {
  readonly showHeaders?: boolean;
  readonly raw?: boolean;
}

const NEWLINE = Buffer.from('\n');

const hex = (bytes: Uint8Array) => `0x${Buffer.from(bytes).toString('hex')}`;
const payloadText = (payload: Buffer) => (isUtf8(payload) ? printable(payload.toString()) : hex(payload));

function plainValue(value: HeaderValue): string | number | boolean {
  return value instanceof Uint8Array ? hex(value) : typeof value === 'bigint' ? String(value) : value;
}

function headersOf(message: PolledMessage): Record<string, unknown> | string {
  try {
    return Object.fromEntries(
      Object.entries(message.headers).map(([key, value]) => [key, plainValue(value)]),
    );
  } catch {
    return hex(message.headerBytes); // Encrypted by the sender.
  }
}

function jsonOf(message: PolledMessage): string {
  const { partitionId, offset, timestamp, id, payload } = message;
  const encoding = isUtf8(payload) ? 'utf8' : 'base64';
  const fields = { partitionId, offset, timestamp, id: String(id), headers: headersOf(message) };
  return printable(JSON.stringify({ ...fields, encoding, payload: payload.toString(encoding) }));
}

/** Prints messages as they come, so any number of them takes little memory. */
export class MessagePrinter {
  readonly #session: Session<PrintOptions>;
  /** A poll's JSON is one array. A tail has no end, so its JSON is an object a line. */
  readonly #isEndless: boolean;
  #count = 0;

  constructor(session: Session<PrintOptions>, { isEndless }: { readonly isEndless: boolean }) {
    this.#session = session;
    this.#isEndless = isEndless;
  }

  async print(messages: readonly PolledMessage[]): Promise<void> {
    const { options, output } = this.#session;
    const isExact = options.raw && !output.isJson && !process.stdout.isTTY;
    await output.stream(
      isExact
        ? Buffer.concat(messages.flatMap(({ payload }) => [payload, NEWLINE]))
        : messages.map((message) => this.#textOf(message)).join(''),
    );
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
    if (options.raw) return `${payloadText(message.payload)}\n`;
    const row = (partition: string | number, offset: string | number, time: string, rest: string) =>
      `${String(partition).padEnd(9)}  ${String(offset).padEnd(10)}  ${time.padEnd(24)}  ${rest}\n`;
    const headers =
      options.showHeaders && message.hasHeaders ? `  ${printable(JSON.stringify(headersOf(message)))}` : '';
    return (
      (isFirst ? row('Partition', 'Offset', 'Time', 'Payload') : '') +
      row(
        message.partitionId,
        message.offset,
        asTime(message.timestamp),
        payloadText(message.payload) + headers,
      )
    );
  }
}
