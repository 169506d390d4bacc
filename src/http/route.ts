import { z } from 'zod';
import type { Config } from '../config/config.js';
import type { Intent } from '../core/service.js';
import type { Command, CommandKind, Commands, Results } from '../protocol/commands.js';
import { BrokerError } from '../protocol/errors.js';
import { joined, type Pieces } from './body.js';
import { resolveInputDigits, resolvePathDigits } from './digits.js';
import type { Exchange } from './exchange.js';
import { bodyText, checked, identifierText, parsedJson, shortText, u32Text } from './inputs.js';
import type { JsonSchema, View } from './views.js';

export const JSON_TYPE = 'application/json';
export const TOPIC = '/streams/:stream/topics/:topic';

/** Every path parameter. A route has those that its path names. */
export const pathParameters = z.object({
  stream: identifierText,
  topic: identifierText,
  group: identifierText,
  user: identifierText,
  consumer: identifierText,
  partitionId: u32Text,
  clientId: u32Text,
  name: shortText,
  scope: z.enum(['topic', 'stream', 'user']),
  // Iggy's SDKs write "fsync=true" into the path.
  fsync: z
    .string()
    .regex(/^(fsync=)?(true|false)$/)
    .transform((text) => text.endsWith('true')),
  /** The rest of a path that ends in a star, decoded. It may be empty, and may hold "..". */
  '*': z.string(),
});
const someParameters = pathParameters.partial();

export interface Input<Query, Body> {
  readonly path: z.output<typeof pathParameters>;
  readonly query: Query;
  readonly body: Body;
}

export interface Outline<Query = unknown, Body = unknown> {
  readonly summary: string;
  readonly isPublic?: boolean;
  /** For a route that a setting makes public. */
  readonly isPublicIf?: (config: Config) => boolean;
  /** Left out of the OpenAPI document. */
  readonly isUnlisted?: boolean;
  /** The bearer may be a personal access token, for callers that cannot log in. */
  readonly takesAccessToken?: boolean;
  readonly query?: z.ZodType<Query> & Pick<z.ZodObject, 'shape'>;
  readonly body?: z.ZodType<Body>;
  /** By media type. Such a body may be large, and reaches the handler as it came. */
  readonly messageBodies?: Readonly<Record<string, z.ZodType>>;
  /** By default 200, or 204 without `reply`. */
  readonly status?: number;
  readonly reply?: { readonly schema: JsonSchema; readonly type?: string };
  /** For a route with a large body or reply: the command whose rights are checked before either takes memory. */
  readonly runs?: CommandKind;
  /** Up to this size, a body is read without those rights, since it may name something that the user has a right to. */
  readonly uncheckedBodyBytes?: number;
}

type ReplyBody = string | Uint8Array | undefined;

/** A reply whose status or headers differ from what its route's outline implies. */
export interface Page {
  readonly status?: number;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: ReplyBody;
}

export type Reply = ReplyBody | Page;

export const redirect = (location: string): Page => ({ status: 302, headers: { location } });

export const pageOf = (reply: Reply): Page =>
  typeof reply === 'object' && !(reply instanceof Uint8Array) ? reply : { body: reply };

type Endpoint = `${'GET' | 'POST' | 'PUT' | 'DELETE'} /${string}`;

interface RawInput {
  readonly params: unknown;
  readonly query: unknown;
  readBody(maxBytes?: number): Promise<Pieces>;
}

export interface Route extends Outline {
  readonly method: string;
  readonly path: string;
  handle(exchange: Exchange, raw: RawInput): Promise<Reply>;
}

function readIfAllowed(
  exchange: Exchange,
  { runs, uncheckedBodyBytes }: Outline,
  path: object,
  raw: RawInput,
): Promise<Pieces> {
  try {
    if (runs) exchange.client.authorize({ ...path, kind: runs } as Intent);
  } catch (refusal) {
    if (uncheckedBodyBytes === undefined) throw refusal;
    return raw.readBody(uncheckedBodyBytes).catch(() => Promise.reject(refusal));
  }
  return raw.readBody();
}

export function route<Query, Body = Pieces>(
  endpoint: Endpoint,
  outline: Outline<Query, Body>,
  handler: (input: Input<Query, Body>, exchange: Exchange) => Promise<Reply> | Reply,
): Route {
  const [method, path] = endpoint.split(' ') as [string, string];
  return {
    ...outline,
    method,
    path,
    async handle(exchange, raw) {
      const params = raw.params as Record<string, unknown>;
      const parameters = checked(someParameters, { ...params }, 'path');
      Object.assign(parameters, await resolvePathDigits(exchange, params, raw.query));
      const pieces = await readIfAllowed(exchange, outline, parameters, raw);
      const json = outline.body && parsedJson(bodyText(joined(pieces)), 'The body');
      // Every route takes `by`, which only says how to read digits.
      const { by: _, ...query } = raw.query as Record<string, unknown>;
      const input = {
        path: parameters,
        query: outline.query && checked(outline.query, query, 'query'),
        body: outline.body ? checked(outline.body, json, 'body') : pieces,
      };
      await resolveInputDigits(exchange, input, {
        path: { consumer: params.consumer },
        query: raw.query,
        body: json,
      });
      return handler(input as Input<Query, Body>, exchange);
    },
  };
}

type CommandYielding<Result> = {
  [Kind in CommandKind]: Results[Kind] extends Result | undefined ? Commands[Kind] : never;
}[CommandKind];

/** A route that is one command. With a `reply`, a result of nothing is a 404. */
export function commandRoute<Query, Body, Shown = undefined>(
  endpoint: Endpoint,
  outline: Outline<Query, Body> & { readonly reply?: View<Shown> },
  command: (input: Input<Query, Body>, exchange: Exchange) => NoInfer<CommandYielding<Shown>>,
): Route {
  return route(endpoint, outline, async (input, exchange) => {
    const result = await exchange.run(command(input, exchange) as Command);
    if (outline.reply === undefined) return undefined;
    if (result === undefined) {
      throw new BrokerError('resourceNotFound', `Nothing matches ${JSON.stringify(input.path)}.`);
    }
    return outline.reply.write(result as Shown);
  });
}

export const statusOf = (route: Outline) => route.status ?? (route.reply ? 200 : 204);
