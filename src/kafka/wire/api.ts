import type { Refusal } from './errors.js';
import { type Decoded, type Encodable, type Field, type Shape, struct } from './fields.js';

interface Versions {
  readonly key: number;
  /** The first and the last that are served. An older one is refused in its own layout. */
  readonly versions: readonly [first: number, last: number];
  readonly flexibleFrom: number;
  /** If not the first that is served. Null keeps it out of ApiVersions. */
  readonly advertisedFrom?: number | null;
}

/** One of Kafka's requests, and its reply. */
export interface Api<Request = unknown, Reply = unknown> extends Versions {
  readonly name: string;
  readonly request: Pick<Field<Request>, 'read'>;
  readonly reply: { write(...parts: Parameters<Field<unknown, Reply>['write']>): void };
  /** The reply that fails all of a request, which may have been read only in part. Undefined if none is due. */
  refuse(request: Request, refusal: Refusal): Reply | undefined;
}

export type RequestOf<Of> = Of extends Api<infer Request, infer _> ? Request : never;
export type ReplyOf<Of> = Of extends Api<infer _, infer Reply> ? Reply : never;

export function api<Request extends Shape, Reply extends Shape>(
  name: string,
  declared: Versions & {
    readonly request: Request;
    readonly reply: Reply;
    refuse(request: Decoded<Request>, refusal: Refusal): NoInfer<Encodable<Reply>> | undefined;
  },
): Api<Decoded<Request>, Encodable<Reply>> {
  return { ...declared, name, request: struct(declared.request), reply: struct(declared.reply) };
}

/** For `refuse`: the same topics, with `outcome` in each partition. */
export function eachPartition<Topic extends { readonly partitions: readonly object[] }, Outcome>(
  topics: readonly Topic[],
  outcome: Outcome,
): (Omit<Topic, 'partitions'> & { partitions: (Topic['partitions'][number] & Outcome)[] })[] {
  return topics.map((topic) => ({
    ...topic,
    partitions: topic.partitions.map((partition: Topic['partitions'][number]) => ({
      ...partition,
      ...outcome,
    })),
  }));
}
