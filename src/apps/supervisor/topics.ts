/** Topics, a batch at a time. */
import type { Client } from '../../client/client.js';
import { describeRewind, describeSkip, type Jump } from '../../client/consumer/jumps.js';
import { BatchBuilder } from '../../client/messages/batch.js';
import { openTopic, parseTopicPath } from '../../client/topics.js';
import { AppError, chosen, WrittenRecord } from '../abi.js';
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

  constructor(client: Client, target: TopicWriter['target']) {
    super();
    this.client = client;
    this.target = target;
  }
}

/** One for all guests, since it keeps the room of its largest batch. */
let builder = new BatchBuilder();

function batchOf(records: Uint8Array) {
  const view = new DataView(records.buffer, records.byteOffset, records.length);
  const broken = () => new AppError('invalid', "The records' lengths disagree with their bytes.");
  try {
    for (let at = 0; at < records.length; ) {
      const payloadAt = at + WrittenRecord.sizeBytes;
      if (payloadAt > records.length) throw broken();
      const headersAt = payloadAt + view.getUint32(at + WrittenRecord.payloadBytesAt, true);
      at = headersAt + view.getUint32(at + WrittenRecord.headersBytesAt, true);
      if (at > records.length) throw broken();
      builder.add(
        records.subarray(payloadAt, headersAt),
        at > headersAt ? records.subarray(headersAt, at) : undefined,
      );
    }
    return builder.seal();
  } catch (error) {
    // It holds part of this guest's batch.
    builder = new BatchBuilder();
    throw error;
  }
}

export const topicCalls: Calls<
  'topic_reader' | 'topic_read' | 'topic_commit' | 'topic_writer' | 'topic_write'
> = {
  async topic_reader(run, path, name, start) {
    const topic = grantedTopic(run, 'topic-read', path);
    const from = chosen(['next', 'first', 'new'] as const, start, 'The start');
    run.handles.checkRoom(TopicReader);
    const report = (describe: (jump: Jump) => string) => (jump: Jump) =>
      run.app.report('warn', `/${topic.stream}/${topic.topic}: ${describe(jump)}`);
    const options = { ...topic, from, onRewound: report(describeRewind), onSkipped: report(describeSkip) };
    return run.handles.add(await TopicReader.open(await run.client(), options, name));
  },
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
  async topic_write(run, handle, partitionId, key, records) {
    const { client, target } = run.handles.get(handle, TopicWriter);
    const route = {
      partitionId: partitionId < 0 ? undefined : partitionId,
      key: key.length > 0 ? key : undefined,
    };
    await client.send({ ...target, ...route }, batchOf(records));
  },
};
