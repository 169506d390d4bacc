import { FrameFormat } from '../../kernel/layouts.js';
import { type FetchSection, type FetchTarget, NO_MESSAGES } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import { NO_CONTEXT, type PartitionContext } from '../../protocol/records.js';
import type { FetchOutcome, FetchQuery, Listener, Partition } from '../../shards/partitions.js';
import { memberOf, notOwned, readingClaimOf } from '../groups/group-view.js';
import { Right } from '../users/rights.js';
import type { View } from '../view.js';
import { type Entry, toBrokerError } from './entry.js';
import { groupOf, topicOf } from './lookup.js';
import { checkReadCommand, Read, Wait } from './reading.js';

interface Query extends FetchQuery {
  readonly query: Read;
}

type Sections = readonly FetchSection[];

/** Galgo's readers learn from each section which leader's epoch it is of, and ask for their position when that is new. */
function contextOf({ context, format }: Read, { leadershipEpoch }: Partition): PartitionContext {
  return leadershipEpoch === undefined || format !== FrameFormat.keyed
    ? context
    : { ...context, metadataCommit: leadershipEpoch };
}

class Fetch implements Listener<FetchOutcome[]> {
  readonly queries: Query[] = [];
  /** Those that were refused come first. */
  readonly sections: FetchSection[] = [];
  readonly #view: View;
  readonly #listener: Listener<Sections>;

  constructor(view: View, listener: Listener<Sections>) {
    this.#view = view;
    this.#listener = listener;
  }

  succeed(outcomes: FetchOutcome[]): void {
    for (const [index, { query: read, partition }] of this.queries.entries()) {
      const outcome = outcomes[index];
      const failed = outcome instanceof Error;
      read.end(failed || outcome === undefined ? NO_MESSAGES : outcome);
      if (outcome === undefined) continue;
      const error = failed ? toBrokerError(this.#view, outcome) : undefined;
      this.sections.push({
        partitionId: read.partitionId,
        context: contextOf(read, partition),
        messages: read.messages,
        error,
      });
    }
    this.#listener.succeed(this.sections);
  }

  fail(error: unknown): void {
    for (const { query } of this.queries) query.end(NO_MESSAGES);
    this.#listener.fail(error);
  }
}

export const fetch: Entry<'fetch', View> = {
  access: Right.pollMessages,
  blocks: false,
  start(view, client, command, call) {
    checkReadCommand(command);
    const topic = topicOf(view, command);
    const group = command.consumerKind === 'group' ? groupOf(topic, command.consumer) : undefined;
    if (group !== undefined) memberOf(group, client);
    const queryFor = (target: FetchTarget): Query => {
      const partition = topic.partition(target.partitionId, target.context.incarnation);
      const claim = group && readingClaimOf(group, client, partition.id, target.context.ownerGeneration);
      if (group !== undefined && claim === undefined) throw notOwned(group, partition.id);
      const query = new Read(client, command, target, partition, group, claim);
      return { partition: partition.log, query, maxBytes: target.maxBytes };
    };

    const partitionIds = command.targets.map((target) => target.partitionId);
    const wait = command.waitMs > 0 ? new Wait(view, client, command, group, partitionIds, call) : undefined;
    const fetching = new Fetch(view, wait ?? call);
    for (const target of command.targets) {
      try {
        fetching.queries.push(queryFor(target));
      } catch (error) {
        if (!(error instanceof BrokerError)) throw error;
        fetching.sections.push({
          partitionId: target.partitionId,
          context: NO_CONTEXT,
          messages: NO_MESSAGES,
          error,
        });
      }
    }
    if (fetching.queries.length === 0) {
      fetching.succeed([]);
      return;
    }
    // A refusal is news that the client should not have to wait for.
    const bounds = fetching.sections.length > 0 ? { ...command, waitMs: 0 } : (wait?.bounds ?? command);
    const held = view.partitions.fetch(fetching.queries, bounds, fetching);
    wait?.begin(held);
  },
};
