import { BrokerError } from '../../protocol/errors.js';
import type { Duplicate, SendReceipt } from '../../protocol/records.js';
import type { Appended, Listener } from '../../shards/partitions.js';
import type { TopicEntry } from '../catalog/state.js';
import type { Call } from '../service.js';
import { Right } from '../users/rights.js';
import type { View } from '../view.js';
import type { Entry } from './entry.js';
import { topicOf } from './lookup.js';

/** The shard's listener and the client's receipt in one, so that a send allocates once. */
class Send implements Listener<Appended>, SendReceipt {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
  firstOffset = 0;
  duplicates: readonly Duplicate[] | undefined;
  readonly #call: Call<SendReceipt>;

  constructor(topic: TopicEntry, partitionId: number, call: Call<SendReceipt>) {
    this.streamId = topic.streamId;
    this.topicId = topic.id;
    this.partitionId = partitionId;
    this.#call = call;
  }

  lendSocket(): number {
    return this.#call.templateFor?.(this) ?? 0;
  }

  succeed(appended: Appended): void {
    if (typeof appended === 'number') this.firstOffset = appended;
    else ({ firstOffset: this.firstOffset, duplicates: this.duplicates } = appended);
    this.#call.succeed(this);
  }

  fail(error: unknown): void {
    this.#call.fail(error);
  }
}

export const send: Entry<'send', View> = {
  access: Right.sendMessages,
  blocks: false,
  start(view, client, command, call) {
    const topic = topicOf(view, command);
    const namesPartition = command.partitioning === 'partition';
    if (command.idempotent && !namesPartition) {
      throw new BrokerError('producerNeedsPartition', 'An idempotent batch must name its partition.');
    }
    const partition = namesPartition
      ? topic.partition(command.partitionId, command.context.incarnation)
      : topic.route(command.key, command.messages);
    partition.log.append(command.messages, client.id, new Send(topic.entry, partition.id, call));
  },
};
