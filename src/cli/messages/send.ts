import {
  BatchBuilder,
  encodeHeaders,
  type HeadersToSend,
  type Identifier,
  type SendReceipt,
} from '../../client/index.js';
import { MiB } from '../../core/config/quantities.js';
import { messageOf } from '../../log/errors.js';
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
  let first: SendReceipt | undefined;
  let messageCount = 0;
  let emptyLineCount = 0;

  async function flush(): Promise<void> {
    if (builder.count === 0) return;
    const batch = builder.seal();
    // Later batches follow the first to its partition, which keeps the input's order.
    const place = first
      ? { partitionId: first.partitionId }
      : { partitionId: options.partitionId, key: options.messageKey };
    const receipt = await connection.send({ stream, topic, ...place }, batch);
    first ??= receipt;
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
  const where = first ? ` to partition ${first.partitionId}, from offset ${first.firstOffset}` : '';
  const skipped = emptyLineCount > 0 ? ` Skipped ${counted(emptyLineCount, 'empty line')}.` : '';
  output.done(`Sent ${counted(messageCount, 'message')}${where}.${skipped}`, {
    messageCount,
    partitionId: first?.partitionId ?? null,
    firstOffset: first?.firstOffset ?? null,
    emptyLineCount,
  });
}
