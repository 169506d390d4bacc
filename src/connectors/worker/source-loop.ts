import { createHash } from 'node:crypto';
import { inspect } from 'node:util';
import { messageOf } from '../../base/errors.js';
import type { Client } from '../../client/client.js';
import { hasCode } from '../../client/errors.js';
import { MAX_ROUTING_KEY_BYTES } from '../../client/messages/keys.js';
import type { Producer } from '../../client/producer/producer.js';
import { openTopic } from '../../client/topics.js';
import { formatSize } from '../../config/quantities.js';
import { MAX_KEY_BYTES } from '../../kernel/layouts.js';
import type { SourceSpec } from '../config.js';
import { fieldOf } from '../fields.js';
import { encodeValue } from '../formats.js';
import { type Key, keyedByFields, keyIn, keyOf } from '../keys.js';
import { BadRecord, type ConnectorRecord, isBadRecord, type Source, type SourceBatch } from '../plugin.js';
import { REPORT_INTERVAL_MS } from '../status.js';
import { type DeadLetter, DeadLetters, PERSISTED, typedHeaders } from './dead-letters.js';
import { History } from './history.js';
import type { Job } from './job.js';
import type { Pipeline } from './pipeline.js';
import { encodePosition, PositionStore } from './position-store.js';

const STANDBY_POLL_MS = 250;
/** This many dead letters in a row point to the settings; so do fewer if no record has ever passed. */
const SUSPECT_RUN = { atStart: 2, later: 20 };

const digestOf = (key: Key) => createHash('sha256').update(key).digest('base64');

/** The digest of a key that is too long stands for it. */
function storedKey(key: Key | undefined): Key | undefined {
  if (typeof key !== 'string' && !(key instanceof Uint8Array)) return key || undefined;
  if (Buffer.byteLength(key) > MAX_KEY_BYTES) return digestOf(key);
  return key.length > 0 ? key : undefined;
}

/** The key of a record that failed, unless that is why. */
function keyOfLetter(record: ConnectorRecord, spec: SourceSpec): Key | undefined {
  try {
    const key = storedKey(keyIn(record.value, spec.keyFields) ?? keyOf(record));
    return typeof key === 'string' || key instanceof Uint8Array ? key : undefined;
  } catch {
    return undefined;
  }
}

function letterOf(record: ConnectorRecord, reason: string, spec: SourceSpec): DeadLetter {
  const key = keyOfLetter(record, spec);
  const payload = record.deleted && key !== undefined ? null : payloadOf(record, spec);
  return { payload, key, headers: typedHeaders(record.headers), reason };
}

function payloadOf({ value }: ConnectorRecord, { format }: SourceSpec): string | Uint8Array {
  try {
    return encodeValue(value, format);
  } catch {
    return inspect(value);
  }
}

function cutToFit(letter: DeadLetter, { maxRecordBytes }: SourceSpec): DeadLetter {
  if (letter.payload === null || Buffer.byteLength(letter.payload) <= maxRecordBytes) return letter;
  const payload = Buffer.from(letter.payload).subarray(0, maxRecordBytes);
  return { ...letter, payload, origin: { 'galgo-truncated': true } };
}

interface KeyRules {
  /** Whether the topic would refuse a record that has no key of its own, and its whole batch with it. */
  needsKey(record: ConnectorRecord): boolean;
  /** What picks the partition, if not the key itself. */
  routingKeyOf(key: Key): Uint8Array | undefined;
}

/** Topics filled before keys were stored have each long key in its digest's partition, and its order must hold. */
const UNCOMPACTED: KeyRules = {
  needsKey: () => false,
  routingKeyOf: (key) =>
    Buffer.byteLength(key) > MAX_ROUTING_KEY_BYTES ? Buffer.from(digestOf(key)) : undefined,
};

async function keyRulesOf(client: Client, { stream, topic }: SourceSpec): Promise<KeyRules> {
  const { options } = await openTopic(client, { stream, topic });
  if (!String(options.get('cleanup')?.value).includes('compact')) return UNCOMPACTED;
  const keyHeader = String(options.get('key_header')?.value ?? 'none');
  return {
    needsKey: ({ headers }) => keyHeader === 'none' || headers?.[keyHeader] === undefined,
    // Every writer of a compacted topic must pick the same partition for a key.
    routingKeyOf: () => undefined,
  };
}

/** Returns why the record cannot be sent, if it cannot. */
function write(
  producer: Producer,
  given: ConnectorRecord,
  spec: SourceSpec,
  { needsKey, routingKeyOf }: KeyRules,
): string | undefined {
  try {
    const record = keyedByFields(given, spec);
    const key = storedKey(keyOf(record));
    if (key === undefined && (record.deleted || needsKey(record))) {
      const needer = record.deleted ? 'a tombstone' : 'a compacted topic';
      throw new BadRecord(`It has no key, which ${needer} needs. Check key_field.`);
    }
    const routingKey = key === undefined ? undefined : routingKeyOf(key);
    if (record.deleted) {
      producer.writeDelete(key as Key, { routingKey, headers: record.headers });
      return undefined;
    }
    const payload = encodeValue(record.value, spec.format);
    if (Buffer.byteLength(payload) > spec.maxRecordBytes) {
      throw new BadRecord(`It is larger than max_record_size, ${formatSize(spec.maxRecordBytes)}.`);
    }
    producer.write(payload, { key, routingKey, headers: record.headers });
    return undefined;
  } catch (error) {
    if (isBadRecord(error) || hasCode(error, 'invalidArgument', 'invalidHeaderKey', 'invalidHeaderValue')) {
      return messageOf(error);
    }
    throw error;
  }
}

/** Reads from the stored position until the job stops or anything fails. */
export async function runSource(job: Job<SourceSpec>, client: Client, pipeline: Pipeline): Promise<void> {
  const { spec, progress, stopping } = job;
  const { stream, topic, partitionCount, cleanup } = spec;
  const options = { ...PERSISTED, ...(cleanup && { cleanup }) };
  const producer = await client.producer({ stream, topic, create: { partitionCount, options } });
  const keyRules = await keyRulesOf(client, spec);
  const deadLetters = new DeadLetters(job, client);
  const positions = new PositionStore(client, spec);

  let hasWarnedOfKey = false;
  /** Of the batches since the last in which a record passed. */
  let deadRun: { count: number; readonly reason: string } | undefined;

  function whyNothingPasses(): string | undefined {
    const limit = progress.delivered + progress.filtered === 0 ? SUSPECT_RUN.atStart : SUSPECT_RUN.later;
    if (deadRun === undefined || deadRun.count < limit) return undefined;
    return `Every record is going to the topic ${spec.deadLetterTopic}. Check the format and the transforms. The first: ${deadRun.reason}`;
  }

  function checkKeyField(outcomes: readonly unknown[]): void {
    if (spec.keyFields.length === 0 || hasWarnedOfKey) return;
    const passed = outcomes.filter((each) => each && !(each instanceof BadRecord)) as ConnectorRecord[];
    const records = passed.filter(({ deleted }) => !deleted);
    const keyField = spec.keyFields.find((path) =>
      records.every(({ value }) => fieldOf(value, path) === undefined),
    );
    if (records.length === 0 || keyField === undefined) return;
    hasWarnedOfKey = true;
    job.notify(
      `No record of a batch has the key_field ${keyField}. Such records keep no order across partitions.`,
    );
  }

  async function deliver({ records, rejected = [] }: SourceBatch): Promise<void> {
    const letters: DeadLetter[] = [...rejected];
    const counts = { delivered: progress.delivered, filtered: progress.filtered };
    const outcomes = await pipeline.run(records);
    checkKeyField(outcomes);
    for (const [index, outcome] of outcomes.entries()) {
      const original = records[index] as ConnectorRecord;
      const reason =
        outcome instanceof BadRecord ? outcome.message : outcome && write(producer, outcome, spec, keyRules);
      if (reason === undefined) counts[outcome ? 'delivered' : 'filtered'] += 1;
      else letters.push(letterOf(original, reason, spec));
      if (producer.needsDrain) await producer.drained();
    }
    await producer.flush();
    await deadLetters.send(letters.map((letter) => cutToFit(letter, spec)));
    if (counts.delivered > progress.delivered) await positions.wroteTo(topic);
    if (letters.length > 0) await positions.wroteTo(spec.deadLetterTopic);
    job.reached = positions.ends;
    if (counts.delivered > progress.delivered || counts.filtered > progress.filtered) deadRun = undefined;
    else if (letters[0]) {
      deadRun ??= { count: 0, reason: job.redact(letters[0].reason) };
      deadRun.count += letters.length;
    }
    Object.assign(progress, counts);
  }

  await positions.join();
  while (!(await positions.isOwner())) {
    job.standBy('Another runner is reading this source.');
    await job.sleep(STANDBY_POLL_MS);
    if (stopping.aborted) return;
  }
  const stored = await positions.load();
  // If the position went back too, only this runner's memory shows it.
  job.rewound(
    stored.losses.length > 0 ? stored.losses : await new History(client, stream).losses(job.reached),
  );
  job.reached = positions.ends;
  const { part: source, close } = await job.open<Source>('source', spec, { position: stored.position });
  try {
    progress.lagUnit = String(source.lagUnit || 'records').slice(0, 32);
    for (let lagDueMs = 0; !stopping.aborted; ) {
      const batch = await job.call('Reading', () => source.read());
      if (!Array.isArray(batch?.records)) throw new Error("A source's read must return { records }.");
      // First, or every retry would deliver a batch whose position cannot be stored.
      const position = encodePosition(batch.position);
      await deliver(batch);
      // A stale position would only cause repeats, but two readers should not go on side by side.
      if (!(await positions.isOwner())) throw new Error('Another runner has taken this source over.');
      await positions.store(position);
      const trouble = batch.waitingFor || whyNothingPasses();
      if (trouble) job.standBy(String(trouble), 'warn');
      else job.running();
      if (source.lag && (!batch.hasMore || performance.now() >= lagDueMs)) {
        const lag = Number(await job.call('Measuring the lag', () => source.lag?.()));
        progress.lag = Number.isFinite(lag) ? Math.max(0, lag) : null;
        lagDueMs = performance.now() + REPORT_INTERVAL_MS;
      }
      if (!batch.hasMore) await job.sleep(spec.pollIntervalMs);
    }
  } finally {
    await close();
  }
}
