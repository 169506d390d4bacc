/** What `publish` takes: a JSON value or bytes as one message, and NDJSON or text as one for each line. */
import { BatchBuilder } from '../client/messages/batch.js';
import { BatchedFrame, MAX_KEY_BYTES } from '../kernel/layouts.js';
import { BrokerError } from '../protocol/errors.js';
import { bodyText, parsedJson } from './inputs.js';
import { checkCount, MAX_MESSAGES } from './sent-bodies.js';

export type PlainFormat = 'json' | 'ndjson' | 'text' | 'bytes';

export interface PublishJob {
  readonly kind: 'publish';
  readonly format: PlainFormat;
  readonly body: Uint8Array;
  /** The property of each JSON value that is its key. */
  readonly keyField?: string | undefined;
  /** What ends the key at the start of each line of text. */
  readonly keySeparator?: string | undefined;
}

function checkedKey(key: unknown, place: string, source: string): string {
  const isText = typeof key === 'string' && key !== '' && key.isWellFormed();
  if (isText && Buffer.byteLength(key) <= MAX_KEY_BYTES) return key;
  throw new BrokerError('invalidCommand', `${place} needs a key of 1 to ${MAX_KEY_BYTES} bytes ${source}.`);
}

/** A larger number was rounded when it was parsed, and two keys could become one. */
function keyIn(value: unknown, field: string, place: string): string {
  const key =
    Object.hasOwn(Object(value), field) &&
    typeof value === 'object' &&
    (value as Record<string, unknown>)[field];
  const source = `in ${JSON.stringify(field)}: a string, or a whole number below 2^53`;
  return checkedKey(Number.isSafeInteger(key) ? String(key) : key, place, source);
}

function addLine(batch: BatchBuilder, line: string, place: string, job: PublishJob): void {
  const { format, keyField, keySeparator } = job;
  if (format !== 'text') {
    // The text is what is stored, so that no number is rounded.
    const value = parsedJson(line, place);
    batch.add(line.trim(), undefined, undefined, keyField && keyIn(value, keyField, place));
  } else if (keySeparator) {
    const keyEnd = Math.max(0, line.indexOf(keySeparator));
    const key = checkedKey(line.slice(0, keyEnd), place, `before ${JSON.stringify(keySeparator)}`);
    batch.add(line.slice(keyEnd + keySeparator.length), undefined, undefined, key);
  } else {
    batch.add(line);
  }
}

export function readPlain(job: PublishJob): Uint8Array {
  const { format, body, keyField, keySeparator } = job;
  if ((keyField && !format.endsWith('json')) || (keySeparator && format !== 'text')) {
    const message = 'key_field is for JSON and NDJSON, and key_separator for text. Check the Content-Type.';
    throw new BrokerError('invalidFormat', message);
  }
  const batch = new BatchBuilder();
  if (format === 'bytes') {
    if (body.length > 0) batch.add(body);
  } else {
    const text = bodyText(body);
    (format === 'json' ? [text] : text.split('\n')).forEach((line, index) => {
      if (line.trim() === '') return;
      checkCount(batch.count + 1);
      addLine(batch, line, format === 'json' ? 'The body' : `Line ${index + 1}`, job);
    });
  }
  checkCount(batch.count);
  return batch.seal().bytes;
}

/** About the most that a body becomes: each message gains a frame, and may repeat a part of itself as its key. */
export function maxBatchBytes({ format, keyField }: Partial<PublishJob>, bodyBytes: number): number {
  const count =
    format === 'json' || format === 'bytes' ? 1 : Math.min(MAX_MESSAGES, Math.ceil(bodyBytes / 2));
  return (keyField ? 2 : 1) * bodyBytes + count * BatchedFrame.sizeBytes;
}
