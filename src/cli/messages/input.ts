import { open } from 'node:fs/promises';
import type { Encoded } from '../../client/producer/partitioned-batches.js';
import { MiB } from '../../config/quantities.js';
import { decodeLines } from '../../config/text.js';
import { ClassicFrame } from '../../kernel/layouts.js';
import { CliError } from '../failure.js';
import { decodeSaved, startsWithSaved } from './saved.js';

/** At three bytes a character, such a line still fits a message. */
const MAX_LINE_LENGTH = 16 * MiB;

export interface Input {
  /** Each run is what one read completed, so a slow pipe is passed on as it comes. */
  readonly runs: AsyncIterable<readonly Encoded[]> | Iterable<readonly Encoded[]>;
  readonly isSaved?: boolean;
  /** Zero unless it is a file. */
  readonly sizeBytes: number;
  readBytes(): number;
}

/** Turns a line or an argument into a message, or returns what is wrong with it. */
export type LineReader = (line: string) => Encoded | string;

/** It stands for an empty line, which is not sent. */
export const EMPTY_LINE: Encoded = { payload: '' };

async function* linesOf(
  chunks: AsyncIterable<Buffer>,
  name: string,
  read: LineReader,
): AsyncGenerator<Encoded[]> {
  let lineNumber = 0;
  for await (const lines of decodeLines(chunks, name, MAX_LINE_LENGTH)) {
    const messages: Encoded[] = [];
    for (const line of lines) {
      lineNumber += 1;
      const message = line === '' ? EMPTY_LINE : read(line);
      if (typeof message === 'string') {
        // The lines before it are sent, so that the rest can follow once it is mended.
        yield messages;
        throw new Error(`${name}, line ${lineNumber}: ${message}`);
      }
      messages.push(message);
    }
    yield messages;
  }
}

function argumentsAs(read: LineReader, words: readonly string[]): Encoded[] {
  return words.map((word, index) => {
    const message = read(word);
    if (typeof message === 'string') throw new CliError('usage', `Message ${index + 1}: ${message}`);
    return message;
  });
}

async function openFile(path: string, read: LineReader): Promise<Input> {
  const file = await open(path).catch((error: NodeJS.ErrnoException) => {
    throw new Error(
      `Cannot read ${path}: ${error.code === 'ENOENT' ? 'there is no such file.' : error.message}`,
    );
  });
  const stats = await file.stat();
  if (stats.isDirectory()) {
    await file.close();
    throw new Error(`Cannot read ${path}: it is a directory.`);
  }
  const start = Buffer.alloc(ClassicFrame.sizeBytes);
  const { bytesRead } = stats.isFile() ? await file.read(start, 0, start.length, 0) : { bytesRead: 0 };
  const chunks = file.createReadStream({ highWaterMark: MiB });
  const isSaved = startsWithSaved(start.subarray(0, bytesRead));
  const runs = isSaved ? decodeSaved(chunks, path) : linesOf(chunks, path, read);
  return { runs, isSaved, sizeBytes: stats.size, readBytes: () => chunks.bytesRead };
}

export async function openInput(
  payloads: readonly string[],
  path: string | undefined,
  read: LineReader,
): Promise<Input> {
  if (payloads.length > 0 && path !== undefined)
    throw new CliError('usage', 'Give messages or --input-file, not both.');
  if (payloads.includes('')) throw new CliError('usage', 'A message cannot be empty.');
  if (path !== undefined && path !== '-') return openFile(path, read);
  if (payloads.length > 0) return { runs: [argumentsAs(read, payloads)], sizeBytes: 0, readBytes: () => 0 };
  if (process.stdin.isTTY) process.stderr.write('Type a message a line; Ctrl-D ends.\n');
  return { runs: linesOf(process.stdin, 'Standard input', read), sizeBytes: 0, readBytes: () => 0 };
}
