import { MAX_POSITION_QUERIES, type PartitionPosition } from '../../protocol/epochs.js';
import { declaredCall } from '../commands/declared-calls.js';
import { asConsumer } from '../commands/message-calls.js';
import type { CallOptions } from '../connection/call.js';
import type { Connection } from '../connection/connection.js';
import { hasCode } from '../errors.js';
import type { Backlog } from './backlog.js';
import type { PendingJump } from './jumps.js';
import type { ConsumerSettings } from './options.js';
import type { Progress } from './progress.js';

/**
 * Keeps a consumer's offsets true to the broker's history, which a power cut or a restore may take back.
 * That happens only between connections, so nothing is fetched or committed on one before its `check`.
 */
export class Positions {
  readonly progress = new Map<number, Progress>();
  /** Those of which the reader has not been told, oldest first. */
  readonly jumps: PendingJump[] = [];
  readonly #settings: ConsumerSettings;
  readonly #backlog: Backlog;
  readonly #checks = new WeakMap<Connection, Promise<unknown>>();
  readonly #withoutEpochs = new WeakSet<Connection>();

  constructor(settings: ConsumerSettings, backlog: Backlog) {
    this.#settings = settings;
    this.#backlog = backlog;
  }

  /** Also of partitions that have moved away, as they may come back. */
  check(connection: Connection): Promise<unknown> {
    let checked = this.#checks.get(connection);
    if (checked === undefined) {
      checked = this.ask(connection, [...this.progress.values()]);
      checked.catch(() => this.#checks.delete(connection));
      this.#checks.set(connection, checked);
    }
    return checked;
  }

  /** Brings `asked` into today's history. Resolves to undefined if the broker has no epochs. */
  async ask(
    connection: Connection,
    asked: readonly Progress[],
    options?: CallOptions,
  ): Promise<Map<number, PartitionPosition> | undefined> {
    if (this.#withoutEpochs.has(connection)) return undefined;
    const found = new Map<number, PartitionPosition>();
    for (let at = 0; at < asked.length; at += MAX_POSITION_QUERIES) {
      const some = asked.slice(at, at + MAX_POSITION_QUERIES);
      const partitions = some.map(({ partitionId, epochs }) => ({ partitionId, known: epochs }));
      const call = declaredCall('getPositions', { ...asConsumer(this.#settings.target), partitions });
      try {
        for (const position of await connection.run(call, options)) found.set(position.partitionId, position);
      } catch (error) {
        if (!hasCode(error, 'invalidCommand')) throw error;
        this.#withoutEpochs.add(connection);
        return undefined;
      }
    }
    for (const progress of asked) {
      const position = found.get(progress.partitionId);
      if (position !== undefined) this.#follow(progress, position);
    }
    return found;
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
