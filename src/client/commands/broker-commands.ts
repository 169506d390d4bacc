import type { ConsumerOffset, SendReceipt } from '../../protocol/commands.js';
import type { CallOptions } from '../connection/call.js';
import { invalidArgument } from '../errors.js';
import { Batch, type Outgoing } from '../messages/batch.js';
import type { Polled } from '../messages/polled.js';
import { type OptionNames, optionCheck } from '../warnings.js';
import { AdminCommands } from './admin-commands.js';
import { declaredCall } from './declared-calls.js';
import {
  type Fetched,
  type FetchRequest,
  fetchCall,
  type OffsetTarget,
  offsetCall,
  type PollRequest,
  pollCall,
  type ReadOptions,
  type SendTarget,
  sendCall,
} from './message-calls.js';

const READ_OPTIONS: OptionNames<ReadOptions> = {
  stream: true,
  topic: true,
  consumer: true,
  group: true,
  count: true,
  maxBytes: true,
  waitMs: true,
  minCount: true,
  autoCommit: true,
  stopWaiting: true,
};
const checkPoll = optionCheck<PollRequest>('A poll', {
  ...READ_OPTIONS,
  partitionId: true,
  from: true,
  context: true,
});
const checkFetch = optionCheck<FetchRequest>('A fetch', { ...READ_OPTIONS, partitions: true });
const checkFetchPartition = optionCheck<FetchRequest['partitions'][number]>("A fetch's partition", {
  partitionId: true,
  offset: true,
  maxBytes: true,
  context: true,
});
const checkSendTarget = optionCheck<SendTarget>('A send', {
  stream: true,
  topic: true,
  partitionId: true,
  key: true,
  context: true,
});
const checkOffsetTarget = optionCheck<OffsetTarget>('A stored offset', {
  stream: true,
  topic: true,
  consumer: true,
  group: true,
  partitionId: true,
  external: true,
  context: true,
});

/** They take as long as there is data, so only a caller's own time limit applies. */
const LONG_OPERATIONS = ['topics.compact'];

/** Every command of the broker, one request each. Calls may overlap, and are sent in the order they were made. */
export abstract class BrokerCommands extends AdminCommands {
  /** Appends the messages to one partition, all or none. */
  async send(
    target: SendTarget,
    messages: Batch | readonly Outgoing[],
    call?: CallOptions,
  ): Promise<SendReceipt> {
    if (!(messages instanceof Batch || Array.isArray(messages))) {
      throw invalidArgument('Send takes an array of messages, or a Batch.');
    }
    checkSendTarget(target);
    return this.sendChecked(target, messages, call);
  }

  /** @internal */
  protected sendChecked(
    target: SendTarget,
    messages: Batch | readonly Outgoing[],
    call?: CallOptions,
  ): Promise<SendReceipt> {
    return this.run(sendCall(target, messages instanceof Batch ? messages : Batch.of(messages)), call);
  }

  async poll(request: PollRequest, call?: CallOptions): Promise<Polled> {
    checkPoll(request);
    return this.run(pollCall(request), call);
  }

  /** Reads up to 1,000 partitions, and waits on them together. */
  async fetch(request: FetchRequest, call?: CallOptions): Promise<Fetched> {
    checkFetch(request);
    checkFetchPartition(request.partitions[0]);
    return this.run(fetchCall(request), call);
  }

  async getOffset(target: OffsetTarget, call?: CallOptions): Promise<ConsumerOffset | undefined> {
    checkOffsetTarget(target);
    return this.run(offsetCall('getOffset', target), call);
  }

  /** `offset` is that of the last message handled. */
  async storeOffset(target: OffsetTarget, offset: number, call?: CallOptions): Promise<void> {
    if (!Number.isSafeInteger(offset)) throw invalidArgument(`An offset cannot be ${String(offset)}.`);
    checkOffsetTarget(target);
    await this.run(offsetCall('storeOffset', target, offset), call);
  }

  /** Runs one of the broker's named operations that only read, such as `metrics.snapshot`. */
  async inspect<Result = unknown>(name: string, input: object = {}, call?: CallOptions): Promise<Result> {
    return JSON.parse(await this.run(declaredCall('inspect', { name, input: JSON.stringify(input) }), call));
  }

  /** Runs one of the broker's named operations that change something, such as `apps.start`. */
  async manage<Result = unknown>(name: string, input: object = {}, call?: CallOptions): Promise<Result> {
    const limits = LONG_OPERATIONS.includes(name)
      ? { ...call, timeoutMs: call?.timeoutMs ?? Infinity }
      : call;
    return JSON.parse(await this.run(declaredCall('manage', { name, input: JSON.stringify(input) }), limits));
  }

  async deleteOffset(target: OffsetTarget, call?: CallOptions): Promise<void> {
    checkOffsetTarget(target);
    await this.run(offsetCall('deleteOffset', target), call);
  }
}
