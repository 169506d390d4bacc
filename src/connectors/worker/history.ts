/** Marks places in a topic, and later tells whether a power cut or a restore has taken what lay before them. */
import type { Client } from '../../client/client.js';
import { declaredCall } from '../../client/commands/declared-calls.js';
import type { Jump } from '../../client/consumer/jumps.js';
import { hasCode } from '../../client/errors.js';
import {
  type EpochStart,
  epochsUpTo,
  MAX_POSITION_QUERIES,
  type PartitionPosition,
  type PositionQuery,
  QUOTED_EPOCHS,
} from '../../protocol/epochs.js';

/** The `earlier` epochs, oldest first, tell how much is left if a restore lacks the mark's own. */
export type Mark = readonly [
  partitionId: number,
  epoch: number,
  nextOffset: number,
  epochStart: number,
  ...earlier: EpochStart[],
];

export interface TopicMarks {
  readonly topic: string;
  /** A topic that was deleted and made again is another, and has lost nothing. */
  readonly createdAt: number;
  readonly marks: readonly Mark[];
}

export function markAt({ partitionId, epochs }: PartitionPosition, nextOffset: number): Mark {
  const earlier = epochsUpTo(epochs, nextOffset - 1, QUOTED_EPOCHS);
  const { epoch = 0, startOffset = 0 } = earlier.pop() ?? {};
  return [partitionId, epoch, nextOffset, Math.min(startOffset, nextOffset), ...earlier];
}

export interface Loss extends Jump {
  readonly topic: string;
}

/** Of the topics of one stream. */
export class History {
  readonly #client: Client;
  readonly #stream: string;

  constructor(client: Client, stream: string) {
    this.#client = client;
    this.#stream = stream;
  }

  /** None from a broker that has no epochs. */
  async positions(topic: string, queries: readonly PositionQuery[]): Promise<PartitionPosition[]> {
    const target = { stream: this.#stream, topic, consumerKind: 'consumer', consumer: 0 } as const;
    const found: PartitionPosition[] = [];
    try {
      for (let at = 0; at < queries.length; at += MAX_POSITION_QUERIES) {
        const partitions = queries.slice(at, at + MAX_POSITION_QUERIES);
        found.push(...(await this.#client.run(declaredCall('getPositions', { ...target, partitions }))));
      }
    } catch (error) {
      if (!hasCode(error, 'invalidCommand')) throw error;
    }
    return found;
  }

  /** Where each of its partitions ends now. */
  async ends(topic: string): Promise<TopicMarks> {
    const { createdAt = 0, partitions = [] } = (await this.#client.getTopic(this.#stream, topic)) ?? {};
    const queries = partitions.map(({ id }) => ({ partitionId: id, known: [] }));
    const used = (await this.positions(topic, queries)).filter(({ nextOffset }) => nextOffset > 0);
    return { topic, createdAt, marks: used.map((position) => markAt(position, position.nextOffset)) };
  }

  /** The marks that history has gone back from, and how far. */
  async losses(topics: readonly TopicMarks[]): Promise<Loss[]> {
    return (await Promise.all(topics.map((marks) => this.#lossesIn(marks)))).flat();
  }

  async #lossesIn({ topic, createdAt, marks }: TopicMarks): Promise<Loss[]> {
    if (marks.length === 0 || (await this.#client.getTopic(this.#stream, topic))?.createdAt !== createdAt)
      return [];
    const marked = new Map(marks.map(([partitionId, , nextOffset]) => [partitionId, nextOffset]));
    const queries = marks.map(([partitionId, epoch, , startOffset, ...earlier]) => ({
      partitionId,
      known: [...earlier, { epoch, startOffset }],
    }));
    return (await this.positions(topic, queries))
      .map(({ partitionId, agreedEnd, nextOffset }) => ({
        topic,
        partitionId,
        fromOffset: marked.get(partitionId) as number,
        toOffset: Math.min(agreedEnd, nextOffset),
      }))
      .filter(({ fromOffset, toOffset }) => toOffset < fromOffset);
  }
}
