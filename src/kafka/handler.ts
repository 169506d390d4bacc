/** What a request's handler is given, and how it answers. */
import type { Client } from '../core/clients/client.js';
import type { LiveTopic } from '../core/topics/live-topic.js';
import type { Right } from '../core/users/rights.js';
import type { CoordinatorView } from '../core/view.js';
import type { FormatGate } from '../log/format-gate.js';
import type { BufferBudget } from '../net/buffer-budget.js';
import type { Held } from '../net/reply-writer.js';
import type { RequestMemory } from '../net/request-memory.js';
import type { Api } from './wire/api.js';
import type { Refusal } from './wire/errors.js';

/** A topic as a request names it. The id counts if there is one. */
export interface TopicRef {
  readonly name: string | null;
  readonly topicId?: string;
}

export interface TopicFinder {
  /** The topic, if it exists and the client holds `right` on it. Tell them apart by `'errorCode' in`. */
  find(client: Client, ref: TopicRef, right: Right): LiveTopic | Refusal;
}

/** What all handlers share. They run on the main thread. */
export interface KafkaHost {
  readonly view: CoordinatorView;
  readonly topics: TopicFinder;
  /** A `RecordsSpan` lies in `memory.kernel.bytes`. */
  readonly memory: RequestMemory;
  readonly buffers: BufferBudget;
  readonly format: FormatGate;
}

/** One request, from its frame to its reply. It has exactly one outcome. */
export interface KafkaCall<Reply> {
  readonly version: number;
  /** Its user may be gone by the time that a wait ends. */
  readonly client: Client;
  /** The name that the client gives itself. */
  readonly clientId: string;
  /** Set before `start` returns by a handler that waits. It is called if the connection ends, and must bring the outcome. */
  cancel: (() => void) | undefined;
  /** The reply's records are borrowed until `hold` is released. With no reply, as for `acks=0`, none is sent. */
  succeed(reply: Reply | undefined, hold?: Held): void;
  /** Answers with the API's `refuse`. Where that gives no reply the connection ends, as its client has no other way to hear. */
  fail(error: unknown): void;
}

export interface Handler<Request = unknown, Reply = unknown> {
  readonly api: Api<Request, Reply>;
  /**
   * The frame stays in the arena until the outcome, and the connection's next requests start meanwhile. Otherwise
   * it is freed before `start`, and they wait.
   */
  readonly isPipelined: boolean;
  /** It either throws or gives `call` its outcome. */
  start(request: Request, call: KafkaCall<Reply>): void;
}

export function handler<Request, Reply>(
  api: Api<Request, Reply>,
  start: NoInfer<Handler<Request, Reply>['start']>,
  { isPipelined = false } = {},
): Handler<Request, Reply> {
  return { api, start, isPipelined };
}

/** For a handler that borrows nothing. */
export function answering<Request, Reply>(
  api: Api<Request, Reply>,
  answer: NoInfer<(request: Request, call: KafkaCall<Reply>) => Reply | Promise<Reply>>,
): Handler<Request, Reply> {
  return handler(api, (request, call) => {
    const reply = answer(request, call);
    if (!(reply instanceof Promise)) return call.succeed(reply);
    reply.then(
      (settled) => call.succeed(settled),
      (error) => call.fail(error),
    );
  });
}
