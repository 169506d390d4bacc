/** Asks the broker what the digits in a command's arguments stand for. */
import type { Command } from 'commander';
import {
  type DigitsContext,
  mayBeId,
  NAMED_KINDS,
  type NamedKind,
  resolveConsumerDigits,
  resolveDigits,
} from '../core/catalog/digits.js';
import type { InPartition, InTopic } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import type { Identifier } from '../protocol/records.js';
import type { Session } from './session.js';

const HARMLESS_COMMANDS = ['get', 'list', 'create', 'send', 'poll', 'tail', 'flush'];

function contextOf({ call, options, commandName }: Session): DigitsContext {
  return {
    isHarmless: HARMLESS_COMMANDS.includes(commandName),
    readings: options.by ?? {},
    readingPrefix: '--by ',
    identify: (question) =>
      call('identify', question).catch((error) => {
        // An older broker cannot be asked, so digits are an id there.
        if (!(error instanceof BrokerError && error.code === 'invalidCommand')) throw error;
        return { nameOfId: undefined, idOfName: undefined };
      }),
  };
}

export async function resolveName(
  session: Session,
  what: NamedKind,
  text: string,
  place: Partial<InTopic>,
): Promise<Identifier> {
  return mayBeId(text) ? resolveDigits(contextOf(session), what, text, place) : text;
}

export async function isNameOf(
  session: Session,
  what: NamedKind,
  text: string,
  within: Identifier[],
): Promise<boolean> {
  return (await contextOf(session).identify({ what, within, text })).idOfName !== undefined;
}

/** The command's arguments, with an identifier for each `<stream>`, `<topic>`, `<group>` and `<user>`. */
export async function resolveArguments(session: Session, command: Command): Promise<unknown[]> {
  const values = [...command.processedArgs];
  const place: Partial<Record<NamedKind, Identifier>> = {};
  for (const what of NAMED_KINDS) {
    const at = command.registeredArguments.findIndex((argument) => argument.name() === what);
    if (at >= 0) values[at] = place[what] = await resolveName(session, what, values[at], place);
  }
  return values;
}

export async function resolveConsumer(
  session: Session,
  text: string,
  partition: InPartition,
): Promise<Identifier> {
  if (!mayBeId(text)) return text;
  const connection = await session.connect();
  return resolveConsumerDigits(contextOf(session), text, () =>
    connection.getOffset({ ...partition, consumer: text }),
  );
}
