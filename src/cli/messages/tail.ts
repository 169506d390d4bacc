import { setTimeout as sleep } from 'node:timers/promises';
import type { Identifier, PartitionDetails } from '../../client/index.js';
import { found } from '../failure.js';
import { untilInterrupted } from '../interrupt.js';
import type { Session } from '../session.js';
import { reportGap } from './gaps.js';
import { isCompacted } from './keys.js';
import { MessagePrinter, type PrintOptions } from './print.js';

interface TailOptions extends PrintOptions {
  readonly partitionId?: number;
  readonly last: number;
  readonly first?: boolean;
  readonly messageCount?: number;
}

const FETCH_PARTITIONS = 1000;
const FETCH_MESSAGES = 10_000;
/** Also how soon a new partition is noticed. */
const WAIT_MS = 1000;

export async function tail(
  session: Session<TailOptions>,
  stream: Identifier,
  topic: Identifier,
): Promise<void> {
  const { partitionId: only, first, last, messageCount = Infinity } = session.options;
  const connection = await session.connect();
  const wantsKeys = session.options.keys ?? ((await isCompacted(connection, { stream, topic })) || undefined);
  const printer = new MessagePrinter(session, { isEndless: true, wantsKeys });
  /** By partition and its time of creation, since an id can be used again. */
  let places = new Map<string, { readonly partitionId: number; offset: number; newestTimestamp: number }>();
  let leftCount = messageCount;

  async function findPartitions(
    startOf: (partition: PartitionDetails) => number | Promise<number>,
  ): Promise<void> {
    const { partitions } = found(
      await connection.getTopic(stream, topic),
      `topic ${topic} in stream ${stream}`,
    );
    const wanted =
      only === undefined
        ? partitions
        : [
            found(
              partitions.find(({ id }) => id === only),
              `partition ${only}`,
            ),
          ];
    const known = places;
    places = new Map();
    for (const partition of wanted) {
      const key = `${partition.id} ${partition.createdAt}`;
      places.set(
        key,
        known.get(key) ?? { partitionId: partition.id, offset: await startOf(partition), newestTimestamp: 0 },
      );
    }
  }

  /** Offsets may have gaps, so only the broker can count back from the end. */
  async function firstWanted({ id, currentOffset, messageCount: held }: PartitionDetails): Promise<number> {
    if (first || held <= last) return 0;
    if (last === 0 || held === currentOffset + 1) return currentOffset + 1 - last;
    const [oldest] = await connection.poll({ stream, topic, partitionId: id, from: 'last', count: last });
    return oldest?.offset ?? 0;
  }

  async function follow(stopWaiting: AbortSignal): Promise<void> {
    // The partition that is furthest behind goes first, so a busy one cannot starve the rest.
    const all = [...places.values()].sort((a, b) => a.newestTimestamp - b.newestTimestamp);
    if (all.length === 0) await sleep(WAIT_MS);
    const waitMs = Math.ceil(WAIT_MS / Math.ceil(all.length / FETCH_PARTITIONS));
    for (let at = 0; at < all.length && leftCount > 0; at += FETCH_PARTITIONS) {
      const partitions = all.slice(at, at + FETCH_PARTITIONS);
      const count = Math.min(leftCount, FETCH_MESSAGES);
      const { polled, failed } = await connection.fetch({
        stream,
        topic,
        partitions: partitions.map(({ partitionId, offset }) => ({ partitionId, offset })),
        count,
        waitMs,
        stopWaiting,
      });
      const failure = failed.find(({ error }) => error.code !== 'partitionNotFound');
      if (failure) throw failure.error;
      const messages = polled
        .flatMap((part) => [...part])
        .sort((a, b) => a.timestamp - b.timestamp)
        .slice(0, leftCount);
      const newest = new Map(messages.map((message) => [message.partitionId, message]));
      const oldest = new Map(messages.toReversed().map((message) => [message.partitionId, message]));
      const gapEnds = new Map(
        polled.map((part) => [part.partitionId, part.count === 0 && part.resumeOffset]),
      );
      for (const place of partitions) {
        place.offset = gapEnds.get(place.partitionId) || place.offset;
        await reportGap(connection, { stream, topic }, place.offset, oldest.get(place.partitionId));
        const message = newest.get(place.partitionId);
        if (message) Object.assign(place, { offset: message.offset + 1, newestTimestamp: message.timestamp });
      }
      await printer.print(messages);
      leftCount -= messages.length;
    }
  }

  await findPartitions(firstWanted);
  await untilInterrupted(async (signal) => {
    for (let foundAtMs = performance.now(); leftCount > 0 && !signal.aborted; ) {
      if (performance.now() - foundAtMs >= WAIT_MS) {
        await findPartitions(() => 0);
        foundAtMs = performance.now();
      }
      await follow(signal);
    }
  });
}
