/** On a command line and in a URL, digits may be an id or a name. Neither is taken for the other. */
import type { Commands, Results } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { Identifier } from '../../protocol/records.js';

/** Each stands before those that are found in it. */
export const NAMED_KINDS = ['stream', 'topic', 'group', 'user'] as const;
const KINDS = [...NAMED_KINDS, 'consumer'] as const;
const DEPTHS = { stream: 0, topic: 1, group: 2, user: 0 } as const;

export type NamedKind = (typeof NAMED_KINDS)[number];
type Kind = (typeof KINDS)[number];

/** How the caller says that its digits are meant. */
export type Readings = Readonly<Partial<Record<Kind, 'id' | 'name'>>>;

export interface DigitsContext {
  readonly readings: Readings;
  /** What the caller writes before a reading, such as `--by `. */
  readonly readingPrefix: string;
  /** Whether the command only reads or adds. No other takes `007` for id 7 unasked. */
  readonly isHarmless: boolean;
  identify(question: Omit<Commands['identify'], 'kind'>): Promise<Results['identify']>;
}

export function mayBeId(text: unknown): text is string {
  return typeof text === 'string' && /^\d+$/.test(text) && Number(text) <= 0xffff_ffff;
}

/** From `id`, `name` or a list such as `stream:id,topic:name`. */
export function parseReadings(text: string): Readings {
  const pairs = text.split(',').flatMap((item) => {
    const [, only, reading] = /^(?:(\w+):)?(id|name)$/.exec(item.trim().toLowerCase()) ?? [];
    const kinds = KINDS.filter((kind) => reading && kind === (only ?? kind));
    if (kinds.length > 0) return kinds.map((kind) => [kind, reading]);
    const message = `Say id or name, or a list such as stream:id,topic:name, of ${KINDS.join(', ')}.`;
    throw new BrokerError('invalidIdentifier', message);
  });
  return Object.fromEntries(pairs);
}

function ambiguity(kind: Kind, digits: string, meanings: string, { readingPrefix }: DigitsContext) {
  const ways = `${readingPrefix}${kind}:id or ${readingPrefix}${kind}:name`;
  return new BrokerError(
    'invalidIdentifier',
    `The ${kind} ${digits} is ambiguous: ${meanings}. Add ${ways}.`,
  );
}

/** For digits that name nothing. Zeros in front suggest a name that is gone or mistyped. */
function unnamedId(kind: Kind, digits: string, { isHarmless, readingPrefix }: DigitsContext): number {
  const id = Number(digits);
  if (isHarmless || String(id) === digits) return id;
  throw new BrokerError(
    'invalidIdentifier',
    `No ${kind} is known by the name ${digits}. For the id, write ${id} or add ${readingPrefix}${kind}:id.`,
  );
}

/** `place` holds the stream and the topic that it is in, where it is in any. */
export async function resolveDigits(
  context: DigitsContext,
  what: NamedKind,
  digits: string,
  place: { readonly stream?: Identifier | undefined; readonly topic?: Identifier | undefined },
): Promise<Identifier> {
  const id = Number(digits);
  const reading = context.readings[what];
  if (reading) return reading === 'id' ? id : digits;
  const within = [place.stream, place.topic].slice(0, DEPTHS[what]).filter((each) => each !== undefined);
  const { nameOfId, idOfName } = await context.identify({ what, within, text: digits });
  if (idOfName === undefined) return unnamedId(what, digits, context);
  if (idOfName === id) return id;
  if (nameOfId === undefined) return digits;
  const meanings = `it is the id of ${JSON.stringify(nameOfId)}, and the name of the ${what} with id ${idOfName}`;
  throw ambiguity(what, digits, meanings, context);
}

/** A consumer needs no creating, so every id exists. A name shows only by an offset that is stored for it. */
export async function resolveConsumerDigits(
  context: DigitsContext,
  digits: string,
  offsetOfName: () => Promise<unknown>,
): Promise<Identifier> {
  const reading = context.readings.consumer;
  if (reading === 'name') return digits;
  if (reading === 'id') return Number(digits);
  // If the partition cannot be read, the command itself will say why.
  if (!(await offsetOfName().catch(() => undefined))) return unnamedId('consumer', digits, context);
  throw ambiguity('consumer', digits, 'it may be an id, and an offset is stored for that name', context);
}
