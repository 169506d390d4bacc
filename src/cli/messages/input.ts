import { open } from 'node:fs/promises';
import { MiB } from '../../config/quantities.js';
import { decodeLines } from '../../config/text.js';
import { ClassicFrame } from '../../kernel/layouts.js';
import { CliError } from '../failure.js';
import { decodeSaved, type Outgoing, startsWithSaved } from './saved.js';

/** At three bytes a character, such a line still fits a message. */
const MAX_LINE_LENGTH = 16 * MiB;

export interface Input {
  /** Each run is what one read completed, so a slow pipe is passed on as it comes. */
  readonly runs: AsyncIterable<readonly Outgoing[]> | Iterable<readonly Outgoing[]>;
  /** Zero unless it is a file. */
  readonly sizeBytes: number;
  readBytes(): number;
}

async function* linesOf(chunks: AsyncIterable<Buffer>, name: string): AsyncGenerator<Outgoing[]> {
  for await (const lines of decodeLines(chunks, name, MAX_LINE_LENGTH))
    yield lines.map((payload) => ({ payload }));
}

async function openFile(path: string): Promise<Input> {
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
  const decode = startsWithSaved(start.subarray(0, bytesRead)) ? decodeSaved : linesOf;
  return { runs: decode(chunks, path), sizeBytes: stats.size, readBytes: () => chunks.bytesRead };
}

export async function openInput(payloads: readonly string[], path: string | undefined): Promise<Input> {
  if (payloads.length > 0 && path !== undefined)
    throw new CliError('usage', 'Give messages or --input-file, not both.');
  if (payloads.includes('')) throw new CliError('usage', 'A message cannot be empty.');
  if (path !== undefined && path !== '-') return openFile(path);
  if (payloads.length > 0)
    return { runs: [payloads.map((payload) => ({ payload }))], sizeBytes: 0, readBytes: () => 0 };
  if (process.stdin.isTTY) process.stderr.write('Type a message a line; Ctrl-D ends.\n');
  return { runs: linesOf(process.stdin, 'Standard input'), sizeBytes: 0, readBytes: () => 0 };
}
