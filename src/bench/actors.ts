/** Runs on the pool: one thread's share of a phase's producers and consumers. */
import { setTimeout as sleep } from 'node:timers/promises';
import { build, encodeIntoCompressedBase64, type Histogram } from 'hdr-histogram-js';
import {
  BatchBuilder,
  type Connection,
  type ConnectionOptions,
  type InTopic,
  type Polled,
} from '../client/index.js';
import { Board } from './board.js';
import { openNear } from './leader.js';
import { BatchSource, clockMs, PayloadChecker, Stamp, type Tally } from './payloads.js';
import {
  type Actor,
  type ConsumerActor,
  groupName,
  type Plan,
  type ProducerActor,
  type Role,
  SCENARIOS,
} from './plan.js';

export interface Task {
  readonly plan: Plan;
  readonly actors: readonly Actor[];
  readonly connection: ConnectionOptions;
  /** By stream. */
  readonly topics: readonly InTopic[];
  readonly board: SharedArrayBuffer;
  /** Between one actor's batches. Zero for as fast as it can. */
  readonly intervalMs: Readonly<Record<Role, number>>;
}

export interface ActorResult {
  readonly actor: Actor;
  readonly written: Tally | undefined;
  readonly read: Tally | undefined;
  /** When its last message moved, by `clockMs`. */
  readonly endMs: number;
}

export interface TaskResult {
  readonly actors: readonly ActorResult[];
  /** HDR histograms of microseconds. */
  readonly latencies: readonly (readonly [Role, string])[];
}

interface Stage {
  readonly plan: Plan;
  readonly board: Board;
  readonly connection: Connection;
  readonly topic: InTopic;
  readonly intervalMs: number;
  readonly latencies: Histogram;
}

const POLL_WAIT_MS = 100;
const MISSING_AFTER_MS = 10_000;
const LOGINS_AT_ONCE = 16;
/** The most that one fetch may name. */
const FETCH_PARTITIONS = 1000;
/** As in the SDK's consumer: while a few partitions fill every fetch, naming hundreds costs more than reading. */
const CATCH_UP_PARTITIONS = 8;
const TIMER_SLACK_MS = 1.5;

/**
 * Waits for `dueMs`, and returns when the batch's latency starts. A late batch counts from when it was
 * due. Timers are coarse, so we wake early: waking late would be charged to the broker.
 */
async function pace(board: Board, dueMs: number): Promise<number> {
  for (
    let waitMs = dueMs - clockMs();
    waitMs > TIMER_SLACK_MS && !board.isStopped;
    waitMs = dueMs - clockMs()
  ) {
    await sleep(Math.min(POLL_WAIT_MS, waitMs - TIMER_SLACK_MS));
  }
  return Math.min(dueMs, clockMs());
}

function recordSince({ latencies }: Stage, startMs: number): number {
  const nowMs = clockMs();
  latencies.recordValue(Math.max(1, Math.round((nowMs - startMs) * 1000)));
  return nowMs;
}

/** Reads a topic, or a group member's share of it, and checks every message. */
class Reading {
  readonly checker: PayloadChecker;
  /** When the first message of the last read was sent. */
  sentMs = 0;
  readonly #stage: Stage;
  readonly #group: string | undefined;
  readonly #partitions: { readonly partitionId: number; offset?: number }[];
  readonly #nextOffsets: number[] = [];
  #isBehind = false;

  constructor(stage: Stage, partitionIds?: readonly number[], group?: string) {
    const { messageBytes, batchMessages, partitions } = stage.plan;
    this.checker = new PayloadChecker(messageBytes, batchMessages);
    this.#stage = stage;
    this.#group = group;
    this.#partitions = (partitionIds ?? [...Array(partitions).keys()]).map((partitionId) => ({
      partitionId,
    }));
  }

  /** Resolves to how many messages came. */
  async next(): Promise<number> {
    let count = 0;
    const parts = await this.#read();
    this.#isBehind = parts.some(({ nextOffset = Infinity, currentOffset }) => nextOffset <= currentOffset);
    for (const polled of parts) {
      for (const cursor = polled.cursor(); cursor.next(); ) {
        const payload = cursor.bytes.subarray(cursor.payloadAt, cursor.payloadEnd);
        const fault = this.checker.check(polled.partitionId, payload);
        if (fault)
          throw new Error(
            `The message at offset ${cursor.offset} of partition ${polled.partitionId} ${fault}.`,
          );
        if (count++ === 0) this.sentMs = payload.readDoubleLE(Stamp.sentMsAt);
      }
      if (polled.nextOffset !== undefined) this.#nextOffsets[polled.partitionId] = polled.nextOffset;
      polled.release();
    }
    return count;
  }

  async #read(): Promise<readonly Polled[]> {
    const { connection, plan, topic } = this.#stage;
    const group = this.#group;
    const partitions = this.#partitions;
    const namesFew = this.#isBehind && partitions.length > CATCH_UP_PARTITIONS;
    const request = {
      ...topic,
      group,
      autoCommit: group !== undefined,
      count: plan.batchMessages,
      waitMs: namesFew ? 0 : POLL_WAIT_MS,
    };
    const first = partitions.shift();
    if (first === undefined) return sleep(POLL_WAIT_MS, []);
    // Each partition leads in turn, so that none is starved.
    partitions.push(first);
    const named = partitions.slice(0, namesFew ? CATCH_UP_PARTITIONS : FETCH_PARTITIONS);
    if (group === undefined)
      for (const place of named) place.offset = this.#nextOffsets[place.partitionId] ?? 0;
    if (partitions.length === 1) {
      const from = first.offset === undefined ? 'next' : { offset: first.offset };
      return [await connection.poll({ ...request, partitionId: first.partitionId, from })];
    }
    const { polled, failed } = await connection.fetch({
      ...request,
      partitions: named,
    });
    if (failed[0]) throw failed[0].error;
    return polled;
  }
}

async function produce(actor: ProducerActor, stage: Stage): Promise<ActorResult> {
  const { plan, board, connection, topic, intervalMs } = stage;
  const source = new BatchSource(actor.id, plan.messageBytes, plan.batchMessages);
  const builder = new BatchBuilder();
  const reading = actor.role === 'producing-consumer' ? new Reading(stage) : undefined;
  const { isBalanced } = SCENARIOS[plan.scenario];
  const { batches = Infinity, durationMs = Infinity } = plan;
  const stopMs = clockMs() + durationMs;
  // Paced producers are spread over the interval, so that they do not all send at once.
  const firstDueMs = clockMs() + (intervalMs * actor.id) / plan.producers;
  let endMs = clockMs();
  for (let batch = 0; batch < batches && !board.isStopped; batch++) {
    const dueMs = firstDueMs + batch * intervalMs;
    if (batch > 0 && Math.max(dueMs, endMs) >= stopMs) break;
    const startMs = intervalMs > 0 ? await pace(board, dueMs) : clockMs();
    source.stamp(batch, startMs);
    for (const payload of source.payloads) builder.add(payload);
    await connection.send(
      { ...topic, partitionId: isBalanced ? undefined : batch % plan.partitions },
      builder.seal(),
    );
    for (const sentMs = clockMs(); reading && reading.checker.tally.messages < source.tally.messages; ) {
      if ((await reading.next()) === 0 && clockMs() - sentMs > MISSING_AFTER_MS) break;
    }
    endMs = recordSince(stage, startMs);
    board.count(actor, plan.batchMessages);
    if (reading && reading.checker.tally.messages < source.tally.messages) break;
  }
  board.addProducers(-1);
  return { actor, written: source.tally, read: reading?.checker.tally, endMs };
}

/** Gives up on messages that do not come. The comparison of tallies then reports them. */
async function consume(actor: ConsumerActor, stage: Stage): Promise<ActorResult> {
  const { plan, board, connection, topic, intervalMs } = stage;
  const group = actor.inGroup ? groupName(actor.reader) : undefined;
  const assignment =
    group === undefined ? undefined : await connection.syncGroup(topic.stream, topic.topic, group);
  const reading = new Reading(stage, assignment?.partitionIds, group);
  const isEndToEnd = SCENARIOS[plan.scenario].measures === 'both';
  const isDone = () =>
    board.isStopped || (!board.isProducing && board.read(actor.reader) >= board.written(actor.stream));
  const firstDueMs = clockMs();
  let endMs = firstDueMs;
  let progress = { count: 0, atMs: firstDueMs };
  while (!isDone() && clockMs() - progress.atMs < MISSING_AFTER_MS + intervalMs) {
    const dueMs = firstDueMs + (intervalMs * reading.checker.tally.messages) / plan.batchMessages;
    const startMs = intervalMs > 0 ? await pace(board, dueMs) : clockMs();
    // Members that have finished leave, which takes partitions from a poll that is still waiting.
    const count = await reading
      .next()
      .catch((error) => (error.code === 'partitionNotOwned' && isDone() ? 0 : Promise.reject(error)));
    if (count > 0) {
      endMs = recordSince(stage, isEndToEnd ? reading.sentMs : startMs);
      board.count(actor, count);
    }
    const readCount = board.read(actor.reader);
    if (board.isProducing || readCount > progress.count) progress = { count: readCount, atMs: clockMs() };
  }
  return { actor, written: undefined, read: reading.checker.tally, endMs };
}

export default async function runActors(task: Task): Promise<TaskResult> {
  const board = new Board(task.plan, task.board);
  const histograms = new Map<Role, Histogram>();
  const connections: Connection[] = [];
  const starters: (() => Promise<ActorResult>)[] = [];

  async function prepare(actor: Actor): Promise<void> {
    const topic = task.topics[actor.stream] as InTopic;
    const connection = await openNear(topic, task.connection);
    connections.push(connection);
    if (actor.role === 'consumer' && actor.inGroup)
      await connection.joinGroup(topic.stream, topic.topic, groupName(actor.reader));
    const latencies = histograms.get(actor.role) ?? build({ numberOfSignificantValueDigits: 3 });
    histograms.set(actor.role, latencies);
    const stage = {
      plan: task.plan,
      board,
      connection,
      topic,
      latencies,
      intervalMs: task.intervalMs[actor.role],
    };
    starters.push(() => (actor.role === 'consumer' ? consume(actor, stage) : produce(actor, stage)));
  }

  try {
    for (let at = 0; at < task.actors.length && !board.isStopped; at += LOGINS_AT_ONCE) {
      await Promise.all(task.actors.slice(at, at + LOGINS_AT_ONCE).map(prepare));
    }
    board.awaitStart();
    const actors = await Promise.all(starters.map((start) => start()));
    return {
      actors,
      latencies: [...histograms].map(([role, histogram]) => [role, encodeIntoCompressedBase64(histogram)]),
    };
  } catch (error) {
    board.stop();
    throw error;
  } finally {
    await Promise.all(connections.map((connection) => connection.close()));
  }
}
