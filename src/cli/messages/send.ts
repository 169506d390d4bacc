import { messageOf } from '../../base/errors.js';
import { hasCode } from '../../client/errors.js';
import {
  type Batch,
  BatchBuilder,
  encodeHeaders,
  type HeadersToSend,
  type Identifier,
} from '../../client/index.js';
import { MAX_ROUTING_KEY_BYTES } from '../../client/messages/keys.js';
import { addEncoded, batchesByKey, type Encoded } from '../../client/producer/partitioned-batches.js';
import { Router } from '../../client/producer/router.js';
import { MiB } from '../../config/quantities.js';
import { CliError, kindOf, warn } from '../failure.js';
import { counted } from '../output.js';
import { startProgress } from '../progress.js';
import type { Session } from '../session.js';
import { EMPTY_LINE, type LineReader, openInput } from './input.js';
import { type KeyEncoding, parseKey } from './keys.js';

interface SendOptions {
  readonly partitionId?: number;
  readonly messageKey?: string;
  readonly keySeparator?: string;
  readonly keyEncoding?: KeyEncoding;
  readonly headers?: HeadersToSend;
  readonly header?: HeadersToSend;
  readonly inputFile?: string;
}

const BATCH_BYTES = MiB;
const BIG_FILE_BYTES = 4 * MiB;
/** About what a message takes in a batch, beside its contents. */
const FRAME_BYTES = 48;

/** Warns of the first key with a space at an end, which looks like another key and does not delete or replace it. */
function keyReader({ keyEncoding }: SendOptions) {
  let hasWarned = false;
  return (text: string, payload: string | null): Encoded | string => {
    const key = parseKey(text, keyEncoding);
    if (typeof key === 'string') return `its key ${key}.`;
    if (!hasWarned && text !== text.trim()) {
      hasWarned = true;
      warn(`The key ${JSON.stringify(text.slice(0, 64))} begins or ends with a space, which is part of it.`);
    }
    return { key, payload };
  };
}

export function send(
  session: Session<SendOptions>,
  stream: Identifier,
  topic: Identifier,
  payloads: string[],
) {
  const { keySeparator } = session.options;
  const keyed = keyReader(session.options);
  return sendLines(session, stream, topic, payloads, 'message', (line) => {
    if (keySeparator === undefined) return { payload: line };
    const at = line.indexOf(keySeparator);
    if (at < 0 && line.trim() === '') return EMPTY_LINE;
    if (at < 0) return `it has no ${JSON.stringify(keySeparator)} after its key.`;
    return keyed(line.slice(0, at), line.slice(at + keySeparator.length));
  });
}

export async function deleteKeys(
  session: Session<SendOptions>,
  stream: Identifier,
  topic: Identifier,
  keys: string[],
) {
  await session.confirm(
    `Delete ${keys.length > 0 ? counted(keys.length, 'key') : 'keys'} in topic ${topic}?`,
  );
  const keyed = keyReader(session.options);
  await sendLines(session, stream, topic, keys, 'tombstone', (line) =>
    line.trim() === '' ? EMPTY_LINE : keyed(line, null),
  );
}

async function sendLines(
  { connect, options, output }: Session<SendOptions>,
  stream: Identifier,
  topic: Identifier,
  words: string[],
  noun: 'message' | 'tombstone',
  read: LineReader,
): Promise<void> {
  const givenHeaders =
    (options.headers || options.header) && encodeHeaders({ ...options.headers, ...options.header });
  const givenKey =
    options.messageKey === undefined ? undefined : parseKey(options.messageKey, options.keyEncoding);
  if (typeof givenKey === 'string') throw new CliError('usage', `The key ${givenKey}.`);
  const routingKey = givenKey && givenKey.length <= MAX_ROUTING_KEY_BYTES ? givenKey : undefined;
  const ownKey = routingKey ? undefined : givenKey;
  const connection = await connect();
  const input = await openInput(words, options.inputFile, read);
  if (input.isSaved && noun === 'tombstone')
    throw new CliError('usage', `${options.inputFile} holds saved messages. Give text with a key a line.`);
  const progress = startProgress({ quiet: options.quiet || input.sizeBytes < BIG_FILE_BYTES });
  const builder = new BatchBuilder();
  let router: Router | undefined;
  let pending: Encoded[] = [];
  let pendingBytes = 0;
  /** Later messages with no key follow the first to its partition, which keeps the input's order. */
  let keylessId = options.partitionId;
  /** Of the first message that was stored, by partition. */
  const firstOffsets = new Map<number, number | undefined>();
  let duplicateCount = 0;
  let messageCount = 0;
  let emptyLineCount = 0;

  async function sendBatch(batch: Batch, pickedId?: number): Promise<void> {
    const place = routingKey ? { key: routingKey } : { partitionId: pickedId ?? keylessId };
    const {
      partitionId,
      firstOffset,
      duplicates = [],
    } = await connection.send({ stream, topic, ...place }, batch);
    if (pickedId === undefined) keylessId = partitionId;
    const storedAt = duplicates.length < batch.count ? firstOffset : undefined;
    firstOffsets.set(partitionId, firstOffsets.get(partitionId) ?? storedAt);
    duplicateCount += duplicates.length;
    messageCount += batch.count;
    progress.update(input.readBytes() / input.sizeBytes, counted(messageCount, noun));
  }

  /** The topic may take a key from a header. */
  const mayHaveKey = ({ key, headers }: Encoded) =>
    key !== undefined || (connection.storesKeys && Boolean(headers?.length));

  async function flush(): Promise<void> {
    const messages = pending;
    pending = [];
    pendingBytes = 0;
    if (messages.length === 0) return;
    if (routingKey || options.partitionId !== undefined || !messages.some(mayHaveKey)) {
      for (const message of messages) addEncoded(builder, message);
      return sendBatch(builder.seal());
    }
    router ??= await Router.open(connection, { stream, topic });
    for (const [partitionId, batch] of batchesByKey(messages, router)) await sendBatch(batch, partitionId);
  }

  try {
    for await (const run of input.runs) {
      for (const message of run) {
        if (message === EMPTY_LINE) {
          emptyLineCount += 1;
          continue;
        }
        const { payload, id, key = ownKey } = message;
        const headers = givenHeaders ?? message.headers;
        pending.push({ payload, headers, id, key });
        pendingBytes +=
          FRAME_BYTES + Buffer.byteLength(payload ?? '') + (headers?.length ?? 0) + (key?.length ?? 0);
        if (pendingBytes >= BATCH_BYTES) await flush();
      }
      await flush();
    }
  } catch (error) {
    const hint = hasCode(error, 'keyRequired') ? ' Give --message-key or --key-separator.' : '';
    const sent = messageCount === 0 ? '' : ` Sent before that: ${counted(messageCount, noun)}.`;
    throw hint || sent ? new CliError(kindOf(error), `${messageOf(error)}${hint}${sent}`) : error;
  } finally {
    progress.stop();
  }
  const [partitionId, firstOffset] = (firstOffsets.size === 1 && [...firstOffsets][0]) || [];
  const several = firstOffsets.size > 1 ? ` to ${firstOffsets.size} partitions` : '';
  const where = partitionId === undefined ? several : ` to partition ${partitionId}`;
  const from = firstOffset === undefined ? '' : `, from offset ${firstOffset}`;
  const repeated = duplicateCount > 0 ? ` Not stored again: ${counted(duplicateCount, 'duplicate')}.` : '';
  const skipped = emptyLineCount > 0 ? ` Skipped ${counted(emptyLineCount, 'empty line')}.` : '';
  output.done(`Sent ${counted(messageCount, noun)}${where}${from}.${repeated}${skipped}`, {
    messageCount,
    partitionId: partitionId ?? null,
    firstOffset: firstOffset ?? null,
    duplicateCount,
    emptyLineCount,
  });
}
