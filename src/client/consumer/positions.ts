import { MAX_POSITION_QUERIES, type PartitionPosition, type PositionQuery } from '../../protocol/epochs.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Leaders } from '../cluster/leaders.js';
import { declaredCall } from '../commands/declared-calls.js';
import { asConsumer } from '../commands/message-calls.js';
import type { CallOptions } from '../connection/call.js';
import type { Connection } from '../connection/connection.js';
import { hasCode } from '../errors.js';
import type { Polled } from '../messages/polled.js';
import type { Backlog } from './backlog.js';
import type { PendingJump } from './jumps.js';
import type { ConsumerSettings } from './options.js';
import type { Progress } from './progress.js';

/** It is a deposed leader's answer, or a later one has overtaken it. */
function isOutdated(position: PartitionPosition, query: PositionQuery, { epochs }: Progress): boolean {
  const newest = position.epochs.at(-1)?.epoch;
  return (
    query.known.at(-1)?.epoch !== epochs.at(-1)?.epoch ||
    epochs.slice(0, -1).some(({ epoch }) => epoch === newest)
  );
}

/**
 * Keeps a consumer's offsets true to the broker's history, which a power cut or a restore may take back.
 * On one node that happens only between connections, so nothing is fetched or committed on one before its `check`.
 * In a cluster an epoch also begins with each leader, so a fetch must be `vouched` for.
 */
export class Positions {
  readonly progress = new Map<number, Progress>();
  /** Those of which the reader has not been told, oldest first. */
  readonly jumps: PendingJump[] = [];
  readonly #settings: ConsumerSettings;
  readonly #backlog: Backlog;
  readonly #leaders: Leaders;
  readonly #checks = new WeakMap<Connection, Promise<unknown>>();
  readonly #withoutEpochs = new WeakSet<Connection>();

  constructor(settings: ConsumerSettings, backlog: Backlog, leaders: Leaders) {
    this.#leaders = leaders;
    this.#settings = settings;
    this.#backlog = backlog;
  }

  /** Also of partitions that have moved away, as they may come back. */
  check(connection: Connection): Promise<unknown> {
    let checked = this.#checks.get(connection);
    if (checked === undefined) {
      for (const progress of this.progress.values()) progress.leaderEpoch = undefined;
      checked = this.ask(connection, this.withLeaders([...this.progress.values()]));
      checked.catch(() => this.#checks.delete(connection));
      this.#checks.set(connection, checked);
    }
    return checked;
  }

  /** The others cannot be read or asked about, and must not hold these up. */
  withLeaders(all: readonly Progress[]): Progress[] {
    return all.filter(({ partitionId }) => !this.#leaders.isLeaderless(partitionId));
  }

  /**
   * Leaves out the parts that came from a leader whose epoch the reader has not been told, and asks for that. Had it
   * taken them, it would seem to be past the end of the epoch that it knows, and be sent back.
   */
  async vouched(connection: Connection, parts: readonly Polled[], options: CallOptions): Promise<Polled[]> {
    const unknown: Progress[] = [];
    const known = parts.filter(({ partitionId, context }) => {
      const progress = this.progress.get(partitionId);
      if (progress === undefined || progress.leaderEpoch === context.metadataCommit) return true;
      unknown.push(progress);
      return false;
    });
    if (unknown.length > 0) await this.ask(connection, unknown, options);
    return known;
  }

  /** Brings `asked` into today's history. Resolves to undefined if the broker has no epochs. */
  async ask(
    connection: Connection,
    asked: readonly Progress[],
    options?: CallOptions,
  ): Promise<Map<number, PartitionPosition> | undefined> {
    if (this.#withoutEpochs.has(connection)) return undefined;
    const found = new Map<number, PartitionPosition>();
    const shares = [...this.#leaders.split(asked, connection)];
    const outcomes = await Promise.allSettled(
      shares.map(([node, some]) => this.#askOf(node, some, found, options)),
    );
    const failure = outcomes.find((outcome) => outcome.status === 'rejected');
    if (failure === undefined) return found;
    if (!hasCode(failure.reason, 'invalidCommand')) throw failure.reason;
    this.#withoutEpochs.add(connection);
    return undefined;
  }

  async #askOf(
    connection: Connection,
    asked: readonly Progress[],
    found: Map<number, PartitionPosition>,
    options: CallOptions | undefined,
  ): Promise<void> {
    const { target } = this.#settings;
    const { stream, topic } = target;
    // First, so that the positions are from these leaders or later ones.
    const leaders =
      connection.isInCluster && asked.length > 0
        ? await connection.run(declaredCall('getLeaders', { stream, topic }), options)
        : [];
    const queries = asked.map(({ partitionId, epochs }) => ({ partitionId, known: epochs }));
    for (let at = 0; at < asked.length; at += MAX_POSITION_QUERIES) {
      const partitions = queries.slice(at, at + MAX_POSITION_QUERIES);
      const call = declaredCall('getPositions', { ...asConsumer(target), partitions });
      for (const position of await connection.run(call, options)) found.set(position.partitionId, position);
    }
    for (const [at, progress] of asked.entries()) {
      const position = found.get(progress.partitionId);
      if (position === undefined) continue;
      if (connection.isInCluster && isOutdated(position, queries[at] as PositionQuery, progress))
        throw new BrokerError('notLeader', `Partition ${progress.partitionId} has a new leader.`);
      this.#follow(progress, position);
      progress.leaderEpoch = leaders[progress.partitionId]?.epoch;
    }
  }

  /** `offset` is that of the last message handled, or -1 for a position before the first. */
  async store(
    connection: Connection,
    progress: Progress,
    offset: number,
    options?: CallOptions,
  ): Promise<void> {
    const { target } = this.#settings;
    const { partitionId, context } = progress;
    const epoch = this.#withoutEpochs.has(connection) ? undefined : progress.epochs.at(-1)?.epoch;
    if (epoch !== undefined) {
      const position = { partitionId, context, nextOffset: offset + 1, epoch };
      await connection.run(declaredCall('commit', { ...asConsumer(target), ...position }), options);
    } else if (offset >= 0) {
      await connection.storeOffset({ ...target, partitionId, context }, offset, options);
    }
    progress.committedOffset = offset;
  }

  /** An emptied partition has no message that would show its gap, so this goes by the last `ask`. */
  noteKnownGaps(reading: readonly Progress[]): void {
    for (const progress of reading) {
      if (progress.startTime === undefined) this.noteGap(progress, progress.oldestOffset);
    }
  }

  /** The oldest message that is left to read has `offset`. */
  noteGap(progress: Progress, offset: number): void {
    const fromOffset = Math.max(progress.fetchOffset, progress.firstWantedOffset);
    // Without epochs, the start in an empty or a shortened partition is only a guess.
    if (offset <= fromOffset || progress.epochs.length === 0) return;
    this.jumps.push({ partitionId: progress.partitionId, fromOffset, toOffset: offset });
    progress.fetchOffset = offset;
    this.#backlog.withhold();
  }

  #follow(progress: Progress, position: PartitionPosition): void {
    const { epochs, agreedEnd, firstOffset, nextOffset, storedNext } = position;
    const { partitionId, fetchOffset: fromOffset, epochs: known } = progress;
    const toOffset = Math.max(agreedEnd, progress.leastOffset);
    progress.epochs = epochs;
    progress.oldestOffset = firstOffset;
    progress.hasGaps = position.hasGaps === true;
    progress.endOffset = nextOffset;
    progress.tombstones.follow(position, fromOffset);
    progress.committedOffset = Math.min(progress.committedOffset, (storedNext ?? 0) - 1);
    progress.rewindTo(toOffset);
    if (fromOffset <= toOffset) return;
    // Further on, it would be another member's progress since.
    const isRestored = storedNext !== undefined && storedNext <= (epochs.at(-1)?.startOffset ?? 0);
    progress.replay = isRestored && storedNext > toOffset ? { offset: toOffset, storedNext } : undefined;
    this.#backlog.cutAt(progress, toOffset);
    const lostEpochs = known
      .filter((_, at) => (known[at + 1]?.startOffset ?? Infinity) > toOffset)
      .map(({ epoch }) => epoch);
    this.jumps.push({ partitionId, fromOffset, toOffset, lostEpochs });
  }
}
