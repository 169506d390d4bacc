/** What a benchmark does, worked out before anything connects. */

export interface Scenario {
  readonly alias: string;
  readonly summary: string;
  /** Pinned actors name their partitions; balanced ones leave that to the broker and read as groups. */
  readonly isBalanced: boolean;
  readonly measures: 'write' | 'read' | 'both' | 'round-trip';
}

function scenario(
  alias: string,
  isBalanced: boolean,
  measures: Scenario['measures'],
  summary: string,
): Scenario {
  return { alias, isBalanced, measures, summary };
}

export const SCENARIOS = {
  'pinned-producer': scenario('pp', false, 'write', 'each producer writes to a stream of its own'),
  'pinned-consumer': scenario('pc', false, 'read', 'each consumer reads a stream of its own'),
  'pinned-producer-and-consumer': scenario('ppc', false, 'both', 'both of those at once'),
  'balanced-producer': scenario('bp', true, 'write', "producers share a topic's partitions"),
  'balanced-consumer-group': scenario('bcg', true, 'read', "a consumer group shares a topic's partitions"),
  'balanced-producer-and-consumer-group': scenario('bpcg', true, 'both', 'both of those at once'),
  'end-to-end-producing-consumer': scenario(
    'e2e',
    false,
    'round-trip',
    'each actor sends a batch and reads it back',
  ),
};
export type ScenarioName = keyof typeof SCENARIOS;

export interface Plan {
  readonly scenario: ScenarioName;
  readonly producers: number;
  readonly consumers: number;
  readonly streams: number;
  /** In each stream's one topic. */
  readonly partitions: number;
  readonly consumerGroups: number;
  readonly messageBytes: number;
  readonly batchMessages: number;
  /** For each producer. Exactly one of these two is set. */
  readonly batches: number | undefined;
  readonly durationMs: number | undefined;
  /** Over all producers, or over all consumers where only they are measured. */
  readonly rateLimitBytesPerSecond: number | undefined;
  readonly warmupMs: number;
  /** Undefined leaves it to the broker. */
  readonly durability: 'replicated' | 'persisted' | undefined;
}

export interface PlanOptions {
  readonly producers?: number;
  readonly producingConsumers?: number;
  readonly consumers?: number;
  readonly streams?: number;
  readonly partitions?: number;
  readonly consumerGroups?: number;
  readonly messageSize?: number;
  readonly messagesPerBatch?: number;
  readonly messageBatches?: number;
  readonly totalData?: number;
  readonly duration?: number;
  readonly rateLimit?: number;
  readonly warmupTime?: number;
  readonly durability?: Plan['durability'];
  readonly enforceFsync?: boolean;
}

/** A producer writes to one stream. */
export interface ProducerActor {
  readonly role: 'producer' | 'producing-consumer';
  readonly id: number;
  readonly stream: number;
}

/** The consumers of one `reader` must between them read each message of their stream once. */
export interface ConsumerActor {
  readonly role: 'consumer';
  readonly stream: number;
  readonly reader: number;
  readonly inGroup: boolean;
}

export type Actor = ProducerActor | ConsumerActor;
export type Role = Actor['role'];

export class PlanError extends Error {}

const DEFAULT_ACTORS = 8;
const DEFAULT_TOTAL_BYTES = 1e9;
const MAX_BATCH_BYTES = 48e6;

function demand(condition: boolean, message: string): void {
  if (!condition) throw new PlanError(message);
}

export function makePlan(name: ScenarioName, options: PlanOptions): Plan {
  const { isBalanced, measures } = SCENARIOS[name];
  const { messageSize: messageBytes = 1000, messagesPerBatch: batchMessages = 1000, duration } = options;
  const writers = options.producers ?? options.producingConsumers ?? DEFAULT_ACTORS;
  const readers = options.consumers ?? DEFAULT_ACTORS;
  const actors = measures === 'read' ? readers : measures === 'both' ? Math.min(writers, readers) : writers;
  const streams = options.streams ?? (isBalanced ? 1 : actors);
  const producers = measures === 'read' ? streams : writers;
  const consumers = measures === 'read' || measures === 'both' ? readers : 0;
  const consumerGroups = isBalanced && consumers > 0 ? (options.consumerGroups ?? streams) : 0;

  demand(streams <= actors, `${streams} streams need at least as many actors of each kind, not ${actors}.`);
  demand(
    measures !== 'round-trip' || streams === producers,
    'Each producing consumer needs a stream of its own.',
  );
  demand(
    consumerGroups === 0 || (consumerGroups >= streams && consumerGroups <= consumers),
    `Give from ${streams} consumer groups (one a stream) to ${consumers} (one a consumer).`,
  );
  demand(
    messageBytes * batchMessages <= MAX_BATCH_BYTES,
    'A batch may hold 48 MB. Give fewer or smaller messages.',
  );
  demand(
    [options.messageBatches, options.totalData, duration].filter((limit) => limit !== undefined).length <= 1,
    'Give only one of --message-batches, --total-data and --duration.',
  );
  demand(duration !== 0, 'Give a duration above zero.');

  // As in iggy-bench, --message-batches is for each measured actor, here the consumers.
  const share = measures === 'read' && isBalanced ? consumers / consumerGroups : 1;
  const batches = options.messageBatches
    ? options.messageBatches * share
    : (options.totalData ?? DEFAULT_TOTAL_BYTES) / (producers * messageBytes * batchMessages);
  return {
    scenario: name,
    producers,
    consumers,
    streams,
    partitions: options.partitions ?? (isBalanced ? 24 : 1),
    consumerGroups,
    messageBytes,
    batchMessages,
    batches: duration === undefined ? Math.ceil(batches) : undefined,
    durationMs: duration,
    rateLimitBytesPerSecond: options.rateLimit,
    warmupMs: options.warmupTime ?? 0,
    durability: options.enforceFsync ? 'persisted' : options.durability,
  };
}

export function producersOf(plan: Plan): ProducerActor[] {
  const role = SCENARIOS[plan.scenario].measures === 'round-trip' ? 'producing-consumer' : 'producer';
  return Array.from({ length: plan.producers }, (_, id) => ({ role, id, stream: id % plan.streams }));
}

/** A scenario without consumers gets one a stream, to check what it wrote. */
export function consumersOf(plan: Plan): ConsumerActor[] {
  const inGroup = plan.consumerGroups > 0;
  return Array.from({ length: plan.consumers || plan.streams }, (_, id) => {
    const reader = inGroup ? id % plan.consumerGroups : id;
    return { role: 'consumer', reader, stream: reader % plan.streams, inGroup };
  });
}

export const groupName = (reader: number) => `group-${reader}`;
