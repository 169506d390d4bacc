import { messageOf } from '../../base/errors.js';
import { BatchBuilder, encodeHeaders, type HeadersToSend, type Identifier } from '../../client/index.js';
import { MiB } from '../../config/quantities.js';
import { CliError, kindOf } from '../failure.js';
import { counted } from '../output.js';
import { startProgress } from '../progress.js';
import type { Session } from '../session.js';
import { openInput } from './input.js';

interface SendOptions {
  readonly partitionId?: number;
  readonly messageKey?: string;
  readonly headers?: HeadersToSend;
  readonly inputFile?: string;
}

const BATCH_BYTES = MiB;
const BIG_FILE_BYTES = 4 * MiB;

export async function send(
  { connect, options, output }: Session<SendOptions>,
  stream: Identifier,
  topic: Identifier,
  payloads: string[],
): Promise<void> {
  const givenHeaders = options.headers && encodeHeaders(options.headers);
  const connection = await connect();
  const input = await openInput(payloads, options.inputFile);
  const progress = startProgress({ quiet: options.quiet || input.sizeBytes < BIG_FILE_BYTES });
  const builder = new BatchBuilder();
  let partitionId: number | undefined;
  /** Of the first message that was stored. */
  let firstOffset: number | undefined;
  let duplicateCount = 0;
  let messageCount = 0;
  let emptyLineCount = 0;

  async function flush(): Promise<void> {
    if (builder.count === 0) return;
    const batch = builder.seal();
    // Later batches follow the first to its partition, which keeps the input's order.
    const place =
      partitionId !== undefined
        ? { partitionId }
        : { partitionId: options.partitionId, key: options.messageKey };
    const receipt = await connection.send({ stream, topic, ...place }, batch);
    const { duplicates = [] } = receipt;
    partitionId = receipt.partitionId;
    if (duplicates.length < batch.count) firstOffset ??= receipt.firstOffset;
    duplicateCount += duplicates.length;
    messageCount += batch.count;
    progress.update(input.readBytes() / input.sizeBytes, counted(messageCount, 'message'));
  }

  try {
    for await (const run of input.runs) {
      for (const { payload, headers, id } of run) {
        if (payload === '') emptyLineCount += 1;
        else builder.add(payload, givenHeaders ?? headers, id);
        if (builder.sizeBytes >= BATCH_BYTES) await flush();
      }
      await flush();
    }
  } catch (error) {
    if (messageCount === 0) throw error;
    throw new CliError(
      kindOf(error),
      `${messageOf(error)} Sent before that: ${counted(messageCount, 'message')}.`,
    );
  } finally {
    progress.stop();
  }
  const where = partitionId === undefined ? '' : ` to partition ${partitionId}`;
  const from = firstOffset === undefined ? '' : `, from offset ${firstOffset}`;
  const repeated = duplicateCount > 0 ? ` Not stored again: ${counted(duplicateCount, 'duplicate')}.` : '';
  const skipped = emptyLineCount > 0 ? ` Skipped ${counted(emptyLineCount, 'empty line')}.` : '';
  output.done(`Sent ${counted(messageCount, 'message')}${where}${from}.${repeated}${skipped}`, {
    messageCount,
    partitionId: partitionId ?? null,
    firstOffset: firstOffset ?? null,
    duplicateCount,
    emptyLineCount,
  });
}
