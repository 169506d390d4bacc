import { type Command, Option } from 'commander';
import type { Identifier, OffsetTarget } from '../../client/index.js';
import { NO_CONTEXT } from '../../protocol/records.js';
import { offset, subcommand } from '../arguments.js';
import { isNameOf, resolveConsumer, resolveName } from '../digits.js';
import { CliError, found, warn } from '../failure.js';
import { action, type Session } from '../session.js';

const KINDS = ['consumer', 'consumer-group', 'external-group'] as const;

type Place = [consumer: string, stream: Identifier, topic: Identifier, partitionId: number];
type KindSession = Session<{ readonly kind?: (typeof KINDS)[number] }>;

async function at(
  session: KindSession,
  [owner, stream, topic, partitionId]: [...Place, ...unknown[]],
): Promise<OffsetTarget> {
  const { kind } = session.options;
  const partition = { stream, topic, partitionId };
  if (kind === 'consumer-group' || kind === 'external-group') {
    const group = await resolveName(session, 'group', owner, partition);
    return { ...partition, group, external: kind === 'external-group' };
  }
  const target = { ...partition, consumer: await resolveConsumer(session, owner, partition) };
  if (kind === undefined) await checkNoGroupIsMeant(session, owner, target);
  return target;
}

/** A consumer that has an offset was meant by earlier commands too, so it only draws a warning. */
async function checkNoGroupIsMeant(session: KindSession, owner: string, target: OffsetTarget): Promise<void> {
  if (!(await isNameOf(session, 'group', owner, [target.stream, target.topic]))) return;
  const doubt = `This topic has a consumer group named ${JSON.stringify(owner)}`;
  const advice = 'Add --kind consumer-group for the group, or --kind consumer for a consumer of that name.';
  if (!(await (await session.connect()).getOffset(target)))
    throw new CliError('usage', `${doubt}. ${advice}`);
  warn(`${doubt}, but this is the offset of a consumer outside it. ${advice}`);
}

/**
 * Once history has gone back, the broker refuses an offset that was not polled, as a reader may have it from before.
 * An operator means the history as it is now, and says so by naming its epoch.
 */
async function store({ connect, call }: KindSession, target: OffsetTarget, offset: number): Promise<void> {
  try {
    await (await connect()).storeOffset(target, offset);
  } catch (error) {
    const { stream, topic, partitionId = 0, consumer = 0, group } = target;
    if ((error as { code?: unknown }).code !== 'invalidOffset') throw error;
    const owner = {
      stream,
      topic,
      consumerKind: group === undefined ? 'consumer' : 'group',
      consumer: group ?? consumer,
    } as const;
    const [position] = await call('getPositions', {
      ...owner,
      partitions: [{ partitionId, known: [] }],
    }).catch(() => []);
    const epoch = position?.epochs.at(-1)?.epoch;
    if (epoch === undefined || offset >= (position?.nextOffset ?? 0)) throw error;
    await call('commit', { ...owner, partitionId, context: NO_CONTEXT, nextOffset: offset + 1, epoch });
  }
}

export function define(parent: Command): void {
  const offsetCommand = (names: string, description: string) =>
    subcommand(parent, names, description, 'consumer', 'stream', 'topic', 'partition').addOption(
      new Option('-k, --kind <kind>', 'whose offset it is (default: consumer)').choices(KINDS),
    );

  offsetCommand('get g', 'show a stored offset').action(
    action(async (session: KindSession, ...place: Place) => {
      const stored = found(
        await (await session.connect()).getOffset(await at(session, place)),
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
        await store(session, await at(session, args), args[4]);
        session.output.done(`Stored offset ${args[4]} for ${args[0]}.`);
      }),
    );

  offsetCommand('delete d', 'forget a stored offset').action(
    action(async (session: KindSession, ...place: Place) => {
      const target = await at(session, place);
      await session.confirm(`Forget the offset of ${place[0]}?`);
      await (await session.connect()).deleteOffset(target);
      session.output.done(`Deleted the offset of ${place[0]}.`);
    }),
  );
}
