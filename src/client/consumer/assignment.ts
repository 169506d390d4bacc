import { BrokerError } from '../../protocol/errors.js';
import {
  type GroupAssignment,
  type Identifier,
  NO_CONTEXT,
  type PartitionDetails,
} from '../../protocol/records.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { hasCode } from '../errors.js';
import { openTopic } from '../topics.js';
import type { Backlog } from './backlog.js';
import { awaitCallback } from './callbacks.js';
import type { Committer } from './committer.js';
import type { ConsumerSettings } from './options.js';
import type { Positions } from './positions.js';
import { Progress } from './progress.js';
import { fixStarts, startOffset, timestampOf } from './starts.js';

/** Which partitions a consumer reads, and where it takes each one up. */
export class Assignment {
  readonly progress: Map<number, Progress>;
  readonly #link: Link;
  readonly #settings: ConsumerSettings;
  readonly #backlog: Backlog;
  readonly #positions: Positions;
  readonly #committer: Committer;
  readonly #signal: AbortSignal;
  #member: Connection | undefined;
  /** The group's, as of the last sync. */
  generation = 0;
  /** Some partitions could not be taken up at the last sync, as they had no leader. */
  awaitsLeaders = false;

  constructor(
    link: Link,
    settings: ConsumerSettings,
    backlog: Backlog,
    positions: Positions,
    committer: Committer,
    signal: AbortSignal,
  ) {
    this.#link = link;
    this.#settings = settings;
    this.#backlog = backlog;
    this.#positions = positions;
    this.progress = positions.progress;
    this.#committer = committer;
    this.#signal = signal;
  }

  inState(state: Progress['state']): Progress[] {
    return [...this.progress.values()].filter((progress) => progress.state === state);
  }

  /** All that the broker is known to have. False until partitions have been assigned. */
  get hasFetchedAll(): boolean {
    let isReading = false;
    for (const progress of this.progress.values()) {
      if (progress.state !== 'reading') continue;
      if (!progress.hasFetchedUpTo(Infinity)) return false;
      isReading = true;
    }
    return isReading;
  }

  async open(partitions: readonly PartitionDetails[]): Promise<void> {
    const { target, partitions: ids = partitions.map(({ id }) => id) } = this.#settings;
    for (const id of ids) {
      if (Number.isInteger(id) && id >= 0 && id < partitions.length) continue;
      throw new BrokerError(
        'partitionNotFound',
        `Topic ${JSON.stringify(target.topic)} has no partition ${id}.`,
      );
    }
    await this.#link.onConnection(async (connection, limits) => {
      await this.#positions.check(connection);
      const all = ids.map((id) => new Progress(id));
      const positions = await this.#positions.ask(connection, all, limits);
      await fixStarts(connection, this.#settings, all, partitions, positions);
      for (const progress of all) this.progress.set(progress.partitionId, progress);
    });
  }

  /** How long it is until a start at a time can be found, if any partition waits for that. */
  get startDueInMs(): number {
    const timestamp = timestampOf(this.#settings.from);
    if (timestamp === undefined || !this.inState('reading').some(({ startTime }) => startTime === 'due'))
      return Infinity;
    return timestamp / 1000 - Date.now();
  }

  /** True if what was assigned on an earlier connection, if anything, holds on this one. */
  holdsOn(connection: Connection): boolean {
    return this.#settings.target.group === undefined || this.#member === connection;
  }

  async sync(connection: Connection): Promise<void> {
    const wanted = new Set(await this.#wantedIds(connection));
    for (const progress of this.inState('reading')) {
      if (!wanted.has(progress.partitionId)) progress.state = 'draining';
    }
    await this.#release(this.inState('draining').filter((progress) => !this.#backlog.holds(progress)));
    const idle = [...wanted]
      .map((id) => this.progress.get(id) ?? new Progress(id))
      .filter(({ state }) => state === 'idle');
    const gained = this.#positions.withLeaders(idle);
    this.awaitsLeaders = gained.length < idle.length;
    if (gained.length > 0) await this.#gain(connection, gained);
    if (this.startDueInMs > 0) return;
    const due = this.inState('reading').filter(({ startTime }) => startTime === 'due');
    await Promise.all(due.map((progress) => this.#findStartTime(connection, progress)));
  }

  /**
   * Drops what was fetched from partitions that have gone to other members. It resolves to the group's
   * generation, or to undefined if this is no member any more.
   */
  async dropLost(connection: Connection, group: Identifier): Promise<number | undefined> {
    const { stream, topic } = this.#settings.target;
    const options = { signal: this.#signal };
    const held = [...this.progress.values()].filter((progress) => this.#backlog.holds(progress));
    const [assigned, details] = await Promise.all([
      connection.syncGroup(stream, topic, group, options),
      held.length > 0 ? connection.getGroup(stream, topic, group, options) : undefined,
    ]);
    if (assigned === undefined) return undefined;
    // While a move waits for this member's commit, the partition is in nobody's list.
    const others = new Set(details?.members.flatMap(({ partitionIds }) => partitionIds));
    for (const id of assigned.partitionIds) others.delete(id);
    this.#dropUnlessCommitted(held.filter(({ partitionId }) => others.has(partitionId)));
    return assigned.generation;
  }

  /** The membership on `connection` has ended, and others have its partitions. */
  dropHeldBy(connection: Connection): void {
    this.#dropUnlessCommitted([...this.progress.values()].filter(({ holder }) => holder === connection));
  }

  /** Nobody else will be given what was committed as it was fetched. */
  #dropUnlessCommitted(lost: Iterable<Progress>): void {
    if (this.#settings.commit !== 'onPoll') for (const progress of lost) this.#backlog.drop(progress);
  }

  /** The partition was deleted, so what was known of it says nothing about one with the same id. */
  forget(progress: Progress): void {
    this.#backlog.drop(progress);
    progress.history.endAt(0);
    progress.isDeleted = true;
  }

  async leave(): Promise<void> {
    const { stream, topic, group } = this.#settings.target;
    try {
      await this.#release(
        [...this.inState('reading'), ...this.inState('draining')],
        this.#link.settings.timeoutMs,
      );
    } finally {
      // If this fails, the membership has already ended some other way.
      if (group !== undefined) await this.#member?.leaveGroup(stream, topic, group).catch(() => {});
    }
  }

  async #wantedIds(connection: Connection): Promise<readonly number[]> {
    const { target, partitions } = this.#settings;
    const { stream, topic, group } = target;
    const options = { signal: this.#signal };
    if (group === undefined) {
      return partitions ?? (await openTopic(this.#link, target, options)).partitions.map(({ id }) => id);
    }
    const known = this.#member === connection && (await connection.syncGroup(stream, topic, group, options));
    if (known) return this.#adopt(known);
    this.#dropUnlessCommitted(this.progress.values());
    for (const progress of this.inState('reading')) progress.state = 'draining';
    this.#member = connection;
    await connection.joinGroup(stream, topic, group, options);
    return this.#adopt(await connection.syncGroup(stream, topic, group, options));
  }

  #adopt(assigned: GroupAssignment | undefined): readonly number[] {
    this.generation = assigned?.generation ?? 0;
    return assigned?.partitionIds ?? [];
  }

  async #release(released: readonly Progress[], callbackLimitMs?: number): Promise<void> {
    if (released.length === 0) return;
    const unannounced = released.filter((progress) => !progress.isReleasing);
    for (const progress of unannounced) progress.isReleasing = true;
    await this.#committer.flush();
    const ids = unannounced.map(({ partitionId }) => partitionId);
    if (ids.length > 0) await awaitCallback(() => this.#settings.onRevoked?.(ids), callbackLimitMs);
    for (const progress of released) {
      progress.state = 'idle';
      progress.isReleasing = false;
      if (progress.isDeleted) this.progress.delete(progress.partitionId);
    }
  }

  async #gain(connection: Connection, gained: readonly Progress[]): Promise<void> {
    const positions = await this.#positions.ask(connection, gained);
    const storedNextOf = async ({ partitionId }: Progress) => {
      if (positions !== undefined) return positions.get(partitionId)?.storedNext;
      const stored = await connection.getOffset({ ...this.#settings.target, partitionId });
      return stored && stored.storedOffset + 1;
    };
    await Promise.all(
      gained.map(async (progress) =>
        this.#takeUp(
          connection,
          progress,
          this.#followsStored(progress) ? await storedNextOf(progress) : undefined,
        ),
      ),
    );
    this.#signal.throwIfAborted();
    for (const progress of gained) {
      progress.state = 'reading';
      this.#committer.handled(progress);
    }
    await awaitCallback(() => this.#settings.onAssigned?.(gained.map(({ partitionId }) => partitionId)));
  }

  #followsStored({ startOffset }: Progress): boolean {
    const { target, from, storesOffsets } = this.#settings;
    return storesOffsets && (target.group !== undefined || from === 'next' || startOffset === undefined);
  }

  async #takeUp(connection: Connection, progress: Progress, storedNext: number | undefined): Promise<void> {
    const { target, from } = this.#settings;
    this.progress.set(progress.partitionId, progress);
    progress.wasRead = true;
    progress.holder = target.group === undefined ? undefined : connection;
    progress.context = { ...NO_CONTEXT, incarnation: progress.context.incarnation };
    progress.committedOffset = (storedNext ?? 0) - 1;
    const { replay } = progress;
    const resumeAt = replay !== undefined && replay.storedNext === storedNext ? replay.offset : storedNext;
    // What this consumer delivered before it lost the partition is not delivered again.
    progress.fetchOffset = Math.max(resumeAt ?? progress.startOffset ?? 0, progress.deliveredOffset + 1);
    progress.startTime = undefined;
    if (storedNext !== undefined) {
      progress.firstWantedOffset = 0;
      progress.leastOffset = 0;
    } else if (timestampOf(from) !== undefined) {
      progress.startTime = 'due';
    } else if (from !== 'first' && from !== 'next') {
      await this.#storeStart(connection, progress, progress.startOffset ?? 0);
    }
    // No message may come to name the incarnation, and this position means nothing in a partition made anew.
    if (progress.fetchOffset > 0 && progress.context.incarnation === 0)
      progress.context = { ...NO_CONTEXT, incarnation: progress.openedIncarnation };
  }

  /** Not before the time has come: a start that was stored earlier would hold for the next owner too. */
  async #findStartTime(connection: Connection, progress: Progress): Promise<void> {
    const { target, from } = this.#settings;
    const partition = { stream: target.stream, topic: target.topic, partitionId: progress.partitionId };
    const start = await startOffset(connection, partition, from);
    progress.fetchOffset = Math.max(progress.fetchOffset, start);
    if (target.group !== undefined && progress.deliveredOffset < 0)
      await this.#storeStart(connection, progress, progress.fetchOffset);
    progress.startTime = 'found';
  }

  /** Or whoever reads next would work out a later start of its own, and skip what came between. */
  async #storeStart(connection: Connection, progress: Progress, start: number): Promise<void> {
    if (!this.#followsStored(progress)) return;
    await this.#positions.store(connection, progress, start - 1).catch((error) => {
      if (!hasCode(error, 'invalidOffset', 'partitionNotOwned')) throw error;
    });
  }
}
