/** The requests that ask where a partition's offsets lie, or move its start. */
import { readU64, viewOf } from '../../base/integers.js';
import { Right } from '../../core/users/rights.js';
import { ClassicFrame, FrameFormat } from '../../kernel/layouts.js';
import type { PolledMessages } from '../../protocol/message-data.js';
import type { Partition } from '../../shards/partitions.js';
import { answering, type KafkaHost } from '../handler.js';
import { DeleteRecords, ListOffsets, OffsetForLeaderEpoch } from '../wire/data-apis.js';
import { refuse } from '../wire/errors.js';
import { readFrom } from './fetch.js';
import { answerPartitions, leaderEpochOf } from './leaders.js';

/** In place of a time. */
export const Place = { latest: -1, earliest: -2, latestTime: -3 } as const;
const READ_BYTES = 256 * 1024;
/** After this many reads in the archive, the offset reached is the answer. It is too early, so nothing is skipped. */
const MAX_READS = 256;

interface Found {
  readonly offset?: number;
  readonly timestamp?: number;
}

/** The first message from `leastMs` on, or else the last. It releases them. */
function firstFrom(messages: PolledMessages, leastMs: number): Required<Found> | undefined {
  const view = viewOf(messages.bytes);
  let found: Required<Found> | undefined;
  for (let at = messages.startAt; at < messages.endAt && !(found && found.timestamp >= leastMs); ) {
    const timestamp = Math.floor(readU64(view, at + ClassicFrame.originTimestampAt) / 1000);
    found = {
      offset: readU64(view, at + ClassicFrame.offsetAt),
      timestamp: Math.min(timestamp, Number.MAX_SAFE_INTEGER),
    };
    const bodyBytes =
      view.getUint32(at + ClassicFrame.payloadBytesAt, true) +
      view.getUint32(at + ClassicFrame.userHeadersBytesAt, true);
    at += ClassicFrame.sizeBytes + bodyBytes;
  }
  messages.release();
  return found;
}

/** Nothing if no message is that late. */
async function findByTime(log: Partition, clientId: number, wantedMs: number): Promise<Found> {
  let offset = await log.offsetAtProducerTime(wantedMs === Place.latestTime ? Infinity : wantedMs * 1000);
  for (let readCount = 1; ; readCount++) {
    const bounds = { count: readCount === 1 ? 1 : READ_BYTES, maxBytes: READ_BYTES, waitMs: 0, minCount: 0 };
    const messages = await new Promise<PolledMessages>((succeed, fail) =>
      log.poll(readFrom(clientId, offset, FrameFormat.classic), bounds, { succeed, fail }),
    );
    const found = firstFrom(messages, wantedMs);
    if (found === undefined) return {};
    if (found.timestamp >= wantedMs || readCount === MAX_READS) return found;
    offset = found.offset + 1;
  }
}

export function offsetHandlers(host: KafkaHost) {
  return [
    answering(ListOffsets, async (request, { client }) => {
      const searched = new Set<Partition>();
      return {
        topics: await answerPartitions(
          host,
          client,
          Right.pollMessages,
          request.topics,
          async (log, wanted, topic) => {
            const { wantedTimestamp, partitionId } = wanted;
            if (wantedTimestamp === Place.earliest) return { offset: log.firstOffset };
            if (wantedTimestamp === Place.latest)
              return { offset: log.nextOffset, leaderEpoch: leaderEpochOf(host.view, topic, partitionId) };
            if (wantedTimestamp < Place.latestTime)
              refuse('unsupportedVersion', `${wantedTimestamp} is not a time.`);
            // A search is costly, so a request must not multiply it.
            if (searched.has(log)) refuse('invalidRequest', 'The request names the partition twice.');
            searched.add(log);
            return findByTime(log, client.id, wantedTimestamp);
          },
        ),
      };
    }),

    answering(OffsetForLeaderEpoch, async (request, { client }) => ({
      topics: await answerPartitions(
        host,
        client,
        Right.pollMessages,
        request.topics,
        async (log, { wantedEpoch }) => {
          if (wantedEpoch < 0) return {};
          // Told that an old epoch is unknown, a consumer would give up a position that is very likely good.
          return (await log.epochEnd(wantedEpoch)) ?? { leaderEpoch: wantedEpoch, endOffset: log.nextOffset };
        },
      ),
    })),

    answering(DeleteRecords, async (request, { client }) => ({
      topics: await answerPartitions(
        host,
        client,
        Right.manageTopic,
        request.topics,
        async (log, { offset }) => {
          if (offset < Place.latest) refuse('offsetOutOfRange', `A log cannot start at offset ${offset}.`);
          await log.deleteBefore(offset === Place.latest ? log.nextOffset : offset);
          return { lowWatermark: log.firstOffset };
        },
      ),
    })),
  ];
}
