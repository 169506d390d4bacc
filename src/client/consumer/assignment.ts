import { BrokerError } from '../../protocol/errors.js';
import { type GroupAssignment, type Identifier, NO_CONTEXT } from '../../protocol/records.js';
import type { Connection } from '../connection/connection.js';
import type { Link } from '../connection/link.js';
import { ClientError, hasCode, MAX_TIMER_MS } from '../errors.js';
import { openTopic } from '../topics.js';
import { type Backlog, Progress } from './backlog.js';
import type { Committer } from './committer.js';
import type { ConsumerSettings } from './options.js';
import { startOffset } from './starts.js';

/** Carries a callback's error past the retries that the same error from the broker would get. */
export class CallbackFailure extends Error {}

/** Which partitions a consumer reads, and where it takes each one up. */
export class Assignment {
  readonly progress = new Map<number, Progress>();
  readonly #link: Link;
  readonly #settings: ConsumerSettings;
  readonly #backlog: Backlog;
  readonly #committer: Committer;
  readonly #signal: AbortSignal;
  /** What `from` meant when the consumer was opened. Later partitions are read from their start. */
  readonly #starts = new Map<number, number>();
  #member: Connection | undefined;
  /** The group's, as of the last sync. */
  generation = 0;

  constructor(
    link: Link,
    settings: ConsumerSettings,
    backlog: Backlog,
    committer: Committer,
    signal: AbortSignal,
  ) {
    this.#link = link;
    this.#settings = settings;
    this.#backlog = backlog;
    this.#committer = committer;
    this.#signal = signal;
  }

  inState(state: Progress['state']): Progress[] {
    return [...this.progress.values()].filter((progress) => progress.state === state);
  }

  async fixStarts(partitionCount: number): Promise<void> {
    const {
      target,
      from,
      partitions = Array.from({ length: partitionCount }, (_, id) => id),
    } = this.#settings;
    const { stream, topic } = target;
    await Promise.all(
      partitions.map(async (partitionId) => {
        if (!(Number.isInteger(partitionId) && partitionId >= 0 && partitionId < partitionCount)) {
          throw new BrokerError(
            'partitionNotFound',
            `Topic ${JSON.stringify(topic)} has no partition ${partitionId}.`,
          );
        }
        this.#starts.set(partitionId, await startOffset(this.#link, { stream, topic, partitionId }, from));
      }),
    );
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
    const gained = [...wanted].filter((id) => (this.progress.get(id)?.state ?? 'idle') === 'idle');
    if (gained.length === 0) return;
    const taken = await Promise.all(gained.map((id) => this.#takeUp(connection, id)));
    this.#signal.throwIfAborted();
    for (const progress of taken) {
      progress.state = 'reading';
      this.#committer.handled(progress);
    }
    await call(this.#settings.onAssigned, gained);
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
    this.#starts.delete(progress.partitionId);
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
    if (unannounced.length > 0)
      await call(
        this.#settings.onRevoked,
        unannounced.map(({ partitionId }) => partitionId),
        callbackLimitMs,
      );
    for (const progress of released) {
      progress.state = 'idle';
      progress.isReleasing = false;
      if (progress.isDeleted) this.progress.delete(progress.partitionId);
    }
  }

  async #takeUp(connection: Connection, partitionId: number): Promise<Progress> {
    const { target, from, storesOffsets } = this.#settings;
    const isMember = target.group !== undefined;
    const progress = this.progress.get(partitionId) ?? new Progress(partitionId);
    const start = this.#starts.get(partitionId);
    const followsStored = storesOffsets && (isMember || from === 'next' || start === undefined);
    const stored = followsStored ? await connection.getOffset({ ...target, partitionId }) : undefined;
    this.progress.set(partitionId, progress);
    progress.holder = isMember ? connection : undefined;
    progress.context = { ...NO_CONTEXT, incarnation: progress.context.incarnation };
    progress.committedOffset = stored?.storedOffset ?? -1;
    // What this consumer delivered before it lost the partition is not delivered again.
    progress.fetchOffset = Math.max(
      stored ? stored.storedOffset + 1 : (start ?? 0),
      progress.deliveredOffset + 1,
    );
    if (isMember && !stored && start) {
      // Or the next owner would work out a later start of its own, and skip what came between.
      await this.#committer.store(progress, start - 1).catch((error) => {
        if (!hasCode(error, 'invalidOffset', 'partitionNotOwned')) throw error;
      });
    }
    return progress;
  }
}

async function call(
  callback: ConsumerSettings['onAssigned'],
  partitionIds: readonly number[],
  limitMs?: number,
): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const overdue = new Promise((_, reject) => {
    if (limitMs === undefined) return;
    const giveUp = () => reject(new ClientError('timeout', `onRevoked did not return within ${limitMs} ms.`));
    timer = setTimeout(giveUp, Math.min(limitMs, MAX_TIMER_MS));
  });
  try {
    await Promise.race([callback?.(partitionIds), overdue]);
  } catch (cause) {
    throw new CallbackFailure('A rebalance callback failed.', { cause });
  } finally {
    clearTimeout(timer);
  }
}
