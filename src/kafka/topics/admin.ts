import type { TopicOptions } from '../../core/catalog/changes.js';
import type { Client } from '../../core/clients/client.js';
import { Limits, nextId } from '../../core/commands/checks.js';
import { toBrokerError } from '../../core/commands/entry.js';
import { idsOf } from '../../core/commands/lookup.js';
import { checkRoomForPartitions } from '../../core/commands/partitions.js';
import type { Coordinator } from '../../core/coordinator.js';
import type { LiveTopic } from '../../core/topics/live-topic.js';
import { optionsForNewTopic } from '../../core/topics/options.js';
import { Right } from '../../core/users/rights.js';
import { runCommand } from '../commands.js';
import type { TopicRef } from '../handler.js';
import { KafkaError, refuse } from '../wire/errors.js';
import { NO_UUID } from '../wire/fields.js';
import { optionsOfConfigs, type Written, withConfigs, writtenConfigs } from './configs.js';
import { forbidden, type TopicNames } from './names.js';

export interface NewTopic {
  readonly name: string;
  readonly partitionCount?: number | undefined;
  readonly replicationFactor?: number | undefined;
  readonly configs?: Written;
}

export interface CreatedTopic {
  readonly topicId: string;
  readonly partitionCount: number;
  readonly options: TopicOptions;
}

/** Changes topics for Kafka's clients. Each method throws what the client is to be told. */
export class TopicAdmin {
  readonly #coordinator: Coordinator;
  readonly #names: TopicNames;

  constructor(coordinator: Coordinator, names: TopicNames) {
    this.#coordinator = coordinator;
    this.#names = names;
  }

  mayCreate(client: Client, name: string): boolean {
    return this.#names.allowsIn(client, this.#names.homeOf(name).stream, Right.manageTopic);
  }

  async create(client: Client, wanted: NewTopic, validatesOnly = false): Promise<CreatedTopic> {
    const { view } = this.#coordinator;
    const { name, partitionCount = view.config.values.kafka.default_partitions, configs = {} } = wanted;
    const objection =
      this.#names.objectionTo(name) ?? (this.mayCreate(client, name) ? undefined : forbidden(name));
    if (objection) throw new KafkaError(objection);
    if (this.#names.named(name)) refuse('topicAlreadyExists', `Topic '${name}' already exists.`);
    checkRoomForPartitions(view, partitionCount);
    // Java's client picks a key's partition by this hash, and so must those who leave it to the broker.
    const options = new Map(optionsOfConfigs(configs, partitionCount)).set('key_hash', {
      kind: 'string',
      value: 'murmur2',
    });
    if (wanted.replicationFactor)
      options.set('replication_factor', { kind: 'u32', value: wanted.replicationFactor });
    const planned = { ...optionsForNewTopic(options, false, view.config), kafka: configs };
    if (validatesOnly) return { topicId: NO_UUID, partitionCount, options: planned };

    const home = this.#names.homeOf(name);
    await this.#createStream(home.stream);
    const command = { stream: home.stream, name: home.topic, partitionCount, options, byOfficialSdk: false };
    await runCommand(this.#coordinator, client, { kind: 'createTopic', ...command });
    if (Object.keys(configs).length > 0)
      await this.#update(client, { name }, ({ entry }) => ({ ...entry.options, kafka: configs }));
    return { topicId: this.#names.named(name)?.identity ?? NO_UUID, partitionCount, options: planned };
  }

  async delete(client: Client, ref: TopicRef): Promise<TopicRef> {
    const { entry } = this.#managed(client, ref);
    const deleted = { name: ref.name ?? this.#names.nameOf(entry), topicId: entry.identity ?? NO_UUID };
    await runCommand(this.#coordinator, client, {
      kind: 'deleteTopic',
      stream: entry.streamId,
      topic: entry.id,
    });
    return deleted;
  }

  /** `check` is given how many partitions would be added. */
  async grow(
    client: Client,
    name: string,
    partitionCount: number,
    validatesOnly: boolean,
    check: (count: number) => void,
  ): Promise<void> {
    const { view } = this.#coordinator;
    const { entry } = this.#managed(client, { name });
    const formerCount = entry.partitions.length;
    const count = partitionCount - formerCount;
    if (count <= 0)
      refuse('invalidPartitions', `The topic has ${formerCount} partitions, and can only get more.`);
    check(count);
    checkRoomForPartitions(view, count);
    if (validatesOnly) return;
    const written = writtenConfigs(entry.options, formerCount);
    await runCommand(this.#coordinator, client, {
      kind: 'createPartitions',
      stream: entry.streamId,
      topic: entry.id,
      count,
    });
    if (entry.options.kafka?.['retention.bytes'] !== undefined)
      await this.configure(client, name, () => written);
  }

  /** `change` is given the configs that are set, and returns those that are to be. */
  async configure(
    client: Client,
    name: string,
    change: (written: Written) => Written,
    validatesOnly = false,
  ): Promise<void> {
    const optionsFor = ({ entry: { options, partitions } }: LiveTopic) =>
      withConfigs(
        options,
        change(writtenConfigs(options, partitions.length)),
        partitions.length,
        this.#coordinator.view.config,
      );
    if (validatesOnly) optionsFor(this.#managed(client, { name }));
    else await this.#update(client, { name }, optionsFor);
  }

  #managed(client: Client, ref: TopicRef): LiveTopic {
    const topic = this.#names.find(client, ref, Right.manageTopic);
    if ('errorCode' in topic) throw new KafkaError(topic);
    return topic;
  }

  #update(client: Client, ref: TopicRef, optionsFor: (topic: LiveTopic) => TopicOptions): Promise<void> {
    this.#managed(client, ref);
    return this.#write(async (commit) => {
      const topic = this.#managed(client, ref);
      await commit({
        type: 'updateTopic',
        ...idsOf(topic),
        name: topic.entry.name,
        options: optionsFor(topic),
      });
      await this.#coordinator.view.cleanups.settle(commit);
    });
  }

  /** Kafka's clients know of no streams, so the right to create a topic in it is enough. */
  async #createStream(name: string): Promise<void> {
    const { view } = this.#coordinator;
    if (view.state.streams.get(name)) return;
    await this.#write(async (commit) => {
      if (view.state.streams.get(name)) return;
      const id = nextId(view.state.streams, Limits.streams, 'streams', 'tooManyStreams');
      await commit({ type: 'createStream', id, name, createdAt: view.now() });
    });
  }

  #write(writer: Parameters<Coordinator['view']['catalog']['write']>[0]): Promise<void> {
    const { view } = this.#coordinator;
    return view.catalog.write(writer).then(
      () => {},
      (error) => {
        throw error instanceof KafkaError ? error : toBrokerError(view, error);
      },
    );
  }
}
