/** Topics, a batch at a time. */
import type { Client } from '../../client/client.js';
import { describeRewind, describeSkip, type Jump } from '../../client/consumer/jumps.js';
import { type Batch, BatchBuilder } from '../../client/messages/batch.js';
import { addEncoded, batchesByKey, type Encoded } from '../../client/producer/partitioned-batches.js';
import { Router } from '../../client/producer/router.js';
import { openTopic, parseTopicPath } from '../../client/topics.js';
import { ABSENT, AppError, type CallName, chosen, KEY_LENGTH_BYTES, WrittenRecord } from '../abi.js';
import type { CapabilityName } from '../capabilities.js';
import { Resource } from './handles.js';
import type { Calls, Run } from './run.js';
import { TopicReader } from './topic-reader.js';

/** A topic that is granted by its own name is created if missing. Under a `*`, a guest could make any number. */
export function grantedTopic(run: Run, capability: CapabilityName, path: string) {
  const scope = run.demand(capability, path);
  const create = !scope.endsWith('/*') && run.app.spec.capabilities.includes(`${capability}:${scope}`);
  return { ...parseTopicPath(`/${scope}`), create };
}

class TopicWriter extends Resource {
  static readonly label = "a topic's writer";
  readonly client: Client;
  readonly target: { readonly stream: string; readonly topic: string };
  #router: Router | undefined;

  constructor(client: Client, target: TopicWriter['target']) {
    super();
    this.client = client;
    this.target = target;
  }

  /** `batch` holds all of `records`. */
  async sendByKeys(batch: Batch, records: Uint8Array): Promise<void> {
    const { client, target } = this;
    this.#router ??= await Router.open(client, target);
    let batches = new Map<number | undefined, Batch>([[0, batch]]);
    if (this.#router.partitionCount > 1) {
      const messages: Encoded[] = [];
      forEachRecord(records, true, (message) => messages.push(message));
      batches = batchesByKey(messages, this.#router);
    }
    // It is then that a router looks for new partitions.
    this.#router.sealed(0);
    await Promise.all(
      Array.from(batches, ([partitionId, part]) => client.send({ ...target, partitionId }, part)),
    );
  }
}

/** One for all guests, since it keeps the room of its largest batch. */
let builder = new BatchBuilder();

function forEachRecord(records: Uint8Array, isKeyed: boolean, visit: (message: Encoded) => void): void {
  const view = new DataView(records.buffer, records.byteOffset, records.length);
  const broken = () => new AppError('invalid', "The records' lengths disagree with their bytes.");
  const headerBytes = WrittenRecord.sizeBytes + (isKeyed ? KEY_LENGTH_BYTES : 0);
  for (let at = 0; at < records.length; ) {
    const payloadAt = at + headerBytes;
    if (payloadAt > records.length) throw broken();
    const payloadBytes = view.getInt32(at + WrittenRecord.payloadBytesAt, true);
    const keyBytes = isKeyed ? view.getInt32(at + WrittenRecord.sizeBytes, true) : ABSENT;
    const headersAt = payloadAt + Math.max(0, payloadBytes);
    const keyAt = headersAt + view.getUint32(at + WrittenRecord.headersBytesAt, true);
    at = keyAt + Math.max(0, keyBytes);
    if (at > records.length || payloadBytes < (isKeyed ? ABSENT : 0) || keyBytes < ABSENT) throw broken();
    if (payloadBytes === ABSENT && keyBytes === ABSENT)
      throw new AppError('invalid', 'A tombstone needs a key.');
    visit({
      payload: payloadBytes === ABSENT ? null : records.subarray(payloadAt, headersAt),
      headers: keyAt > headersAt ? records.subarray(headersAt, keyAt) : undefined,
      key: keyBytes === ABSENT ? undefined : records.subarray(keyAt, at),
    });
  }
}

function batchOf(records: Uint8Array, isKeyed: boolean) {
  try {
    let hasKeys = false;
    forEachRecord(records, isKeyed, (message) => {
      hasKeys ||= message.key !== undefined;
      addEncoded(builder, message);
    });
    return { batch: builder.seal(), hasKeys };
  } catch (error) {
    // It holds part of this guest's batch.
    builder = new BatchBuilder();
    throw error;
  }
}

const reader = (isKeyed: boolean) => async (run: Run, path: string, name: string, start: number) => {
  const topic = grantedTopic(run, 'topic-read', path);
  const from = chosen(['next', 'first', 'new'] as const, start, 'The start');
  run.handles.checkRoom(TopicReader);
  const report = (describe: (jump: Jump) => string) => (jump: Jump) =>
    run.app.report('warn', `/${topic.stream}/${topic.topic}: ${describe(jump)}`);
  const options = { ...topic, from, onRewound: report(describeRewind), onSkipped: report(describeSkip) };
  return run.handles.add(await TopicReader.open(await run.client(), options, name, isKeyed));
};

const write =
  (isKeyed: boolean) =>
  async (run: Run, handle: number, partitionId: number, key: Uint8Array, records: Uint8Array) => {
    const writer = run.handles.get(handle, TopicWriter);
    const route = {
      partitionId: partitionId < 0 ? undefined : partitionId,
      key: key.length > 0 ? key : undefined,
    };
    const { batch, hasKeys } = batchOf(records, isKeyed);
    if (hasKeys && route.partitionId === undefined && route.key === undefined)
      await writer.sendByKeys(batch, records);
    else await writer.client.send({ ...writer.target, ...route }, batch);
  };

export const topicCalls: Calls<Extract<CallName, `topic_${string}`>> = {
  topic_reader: reader(false),
  topic_keyed_reader: reader(true),
  topic_read: (run, handle) => run.handles.get(handle, TopicReader).read(),
  topic_commit: (run, handle) => run.handles.get(handle, TopicReader).commit(),

  async topic_writer(run, path) {
    const { create, ...target } = grantedTopic(run, 'topic-write', path);
    const client = await run.client();
    // A user may have the right to send to a topic, but none to look it up.
    await openTopic(client, { ...target, create }).catch((error) => {
      if (error?.code !== 'unauthorized') throw error;
    });
    return run.handles.add(new TopicWriter(client, target));
  },
  topic_write: write(false),
  topic_write_keyed: write(true),
};
