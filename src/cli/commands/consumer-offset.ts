import { type Command, Option } from 'commander';
import type { Identifier, OffsetTarget } from '../../client/index.js';
import { offset, subcommand } from '../arguments.js';
import { found } from '../failure.js';
import { action, type Session } from '../session.js';

const KINDS = ['consumer', 'consumer-group', 'external-group'] as const;

type Place = [consumer: Identifier, stream: Identifier, topic: Identifier, partitionId: number];
type KindSession = Session<{ readonly kind: (typeof KINDS)[number] }>;

function at(
  { options }: KindSession,
  [consumer, stream, topic, partitionId]: [...Place, ...unknown[]],
): OffsetTarget {
  const owner =
    options.kind === 'consumer'
      ? { consumer }
      : { group: consumer, external: options.kind === 'external-group' };
  return { stream, topic, partitionId, ...owner };
}

export function define(parent: Command): void {
  const offsetCommand = (names: string, description: string) =>
    subcommand(parent, names, description, 'consumer', 'stream', 'topic', 'partition').addOption(
      new Option('-k, --kind <kind>', 'whose offset it is').choices(KINDS).default('consumer'),
    );

  offsetCommand('get g', 'show a stored offset').action(
    action(async (session: KindSession, ...place: Place) => {
      const stored = found(
        await (await session.connect()).getOffset(at(session, place)),
        `offset stored for ${place[0]} in partition ${place[3]}`,
      );
      session.output.details(stored, {
        partitionId: 'Partition',
        storedOffset: 'Stored offset',
        currentOffset: 'Newest offset',
      });
    }),
  );

  offsetCommand('set s', 'store an offset')
    .argument('<offset>', 'the last message that was consumed', offset)
    .action(
      action(async (session: KindSession, ...args: [...Place, number]) => {
        await (await session.connect()).storeOffset(at(session, args), args[4]);
        session.output.done(`Stored offset ${args[4]} for ${args[0]}.`);
      }),
    );

  offsetCommand('delete d', 'forget a stored offset').action(
    action(async (session: KindSession, ...place: Place) => {
      await session.confirm(`Forget the offset of ${place[0]}?`);
      await (await session.connect()).deleteOffset(at(session, place));
      session.output.done(`Deleted the offset of ${place[0]}.`);
    }),
  );
}
