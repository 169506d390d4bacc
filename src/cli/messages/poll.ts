import { appendFile } from 'node:fs/promises';
import type { Identifier, PollStart } from '../../client/index.js';
import { resolveConsumer } from '../digits.js';
import { CliError } from '../failure.js';
import { counted } from '../output.js';
import type { Session } from '../session.js';
import { reportGap } from './gaps.js';
import { isCompacted } from './keys.js';
import { MessagePrinter, type PrintOptions } from './print.js';
import { encodeSaved } from './saved.js';

export const STARTS = ['offset', 'timestamp', 'first', 'last', 'next'];

interface PollOptions extends PrintOptions {
  readonly offset?: number;
  readonly timestamp?: number;
  readonly first?: boolean;
  readonly last?: boolean;
  readonly next?: boolean;
  readonly messageCount: number;
  readonly consumer?: string;
  readonly autoCommit?: boolean;
  readonly outputFile?: string;
}

function startOf({ offset, timestamp, first, last, next }: PollOptions): PollStart {
  if (offset !== undefined) return { offset };
  if (timestamp !== undefined) return { timestamp };
  if (first || last || next) return first ? 'first' : last ? 'last' : 'next';
  throw new CliError('usage', `Say where to start: ${STARTS.map((flag) => `--${flag}`).join(', ')}.`);
}

export async function poll(
  session: Session<PollOptions>,
  stream: Identifier,
  topic: Identifier,
  partitionId: number,
): Promise<void> {
  const { options, output } = session;
  let from = startOf(options);
  const connection = await session.connect();
  const partition = { stream, topic, partitionId };
  const consumer =
    options.consumer === undefined ? 0 : await resolveConsumer(session, options.consumer, partition);
  const place = { ...partition, consumer };
  const wantsKeys = options.keys ?? ((await isCompacted(connection, partition)) || undefined);
  const printer = new MessagePrinter(session, { isEndless: false, wantsKeys });
  const stored = from === 'next' ? await connection.getOffset(place) : undefined;
  let expectedOffset = stored ? stored.storedOffset + 1 : (options.offset ?? 0);
  let messageCount = 0;
  let hasUnsavedKeys = false;
  // The broker bounds a reply in bytes, so a large count takes several.
  while (messageCount < options.messageCount) {
    const polled = await connection.poll({ ...place, from, count: options.messageCount - messageCount });
    if (polled.nextOffset === undefined) break;
    const messages = [...polled];
    await reportGap(connection, partition, expectedOffset, messages[0]);
    if (options.outputFile === undefined) await printer.print(messages);
    else {
      await appendFile(
        options.outputFile,
        Buffer.concat(messages.map((each) => encodeSaved(each, wantsKeys === true))),
      );
      hasUnsavedKeys ||= !wantsKeys && messages.some(({ key, deleted }) => key && !deleted);
    }
    // Only now, so that what could not be written out is read again.
    if (options.autoCommit) await connection.storeOffset(place, polled.nextOffset - 1);
    messageCount += polled.count;
    expectedOffset = polled.nextOffset;
    from = { offset: expectedOffset };
  }
  if (options.outputFile === undefined) return printer.finish();
  const unsaved = hasUnsavedKeys ? ' Their keys were left out; --keys saves them.' : '';
  output.done(`Saved ${counted(messageCount, 'message')} in ${options.outputFile}.${unsaved}`, {
    messageCount,
  });
}
