/** Decides what the digits in a request stand for. The query parameter `by` says so where they could be either. */
import {
  type DigitsContext,
  mayBeId,
  NAMED_KINDS,
  type NamedKind,
  parseReadings,
  resolveConsumerDigits,
  resolveDigits,
} from '../core/catalog/digits.js';
import type { InTopic } from '../protocol/commands.js';
import type { Identifier } from '../protocol/records.js';
import type { Exchange } from './exchange.js';
import { asConsumer } from './reading.js';

type Fields = Record<string, unknown>;
type Parts = { readonly path: unknown; readonly query: unknown; readonly body?: unknown };

const fieldsOf = (part: unknown) => (part ?? {}) as Fields;

function contextOf(exchange: Exchange, query: unknown): DigitsContext {
  const { by } = fieldsOf(query);
  const { method, url = '' } = exchange.request;
  return {
    // The one POST that takes something away is a password's reset.
    isHarmless:
      method === 'GET' || method === 'HEAD' || (method === 'POST' && !url.includes('/password/reset')),
    readings: {
      ...(exchange.api.config.http.digits === 'id' && parseReadings('id')),
      ...(by !== undefined && parseReadings(String(by))),
    },
    readingPrefix: '?by=',
    identify: (question) => exchange.run({ kind: 'identify', ...question }),
  };
}

/** The stream, topic, group and user that stand in a path as digits. */
export async function resolvePathDigits(exchange: Exchange, params: unknown, query: unknown) {
  const given = fieldsOf(params) as Partial<Record<NamedKind, string>>;
  const resolved: Partial<Record<NamedKind, Identifier>> = {};
  for (const what of NAMED_KINDS) {
    const digits = given[what];
    if (!mayBeId(digits)) continue;
    resolved[what] = await resolveDigits(contextOf(exchange, query), what, digits, { ...given, ...resolved });
  }
  return resolved;
}

const CONSUMER_FIELDS = [
  ['path', 'consumer'],
  ['query', 'consumer_id'],
  ['body', 'consumer_id'],
] as const;

/** Only polls have `auto_commit`. To one that neither reads an offset nor stores one, the consumer is nothing. */
function usesStoredOffset({ auto_commit, kind, strategy_kind }: Fields): boolean {
  return auto_commit !== false || (kind ?? strategy_kind) === 'next';
}

/** Corrects the consumer in `input`, whose digits were taken for an id. `sent` is the same request before it was checked. */
export async function resolveInputDigits(exchange: Exchange, input: Parts, sent: Parts): Promise<void> {
  for (const [part, key] of CONSUMER_FIELDS) {
    const digits = fieldsOf(sent[part])[key];
    const fields = fieldsOf(input[part]);
    if (!mayBeId(digits) || !(key in fields)) continue;
    const choices = fieldsOf(part === 'body' ? input.body : input.query);
    if (!usesStoredOffset(choices)) continue;
    fields[key] = await resolveConsumerDigits(contextOf(exchange, sent.query), digits, () =>
      exchange.run({
        kind: 'getOffset',
        ...asConsumer(input.path as InTopic, digits),
        partitionId: (choices.partition_id ?? undefined) as number | undefined,
      }),
    );
  }
}
