/** What a request's handler is given, and how it answers. */
import { setImmediate } from 'node:timers/promises';
import type { Client } from '../core/clients/client.js';
import type { LiveTopic } from '../core/topics/live-topic.js';
import type { Right } from '../core/users/rights.js';
import type { CoordinatorView } from '../core/view.js';
import type { FormatGate } from '../log/format-gate.js';
import type { BufferBudget } from '../net/buffer-budget.js';
import type { Held } from '../net/reply-writer.js';
import type { RequestMemory } from '../net/request-memory.js';
import type { Session } from './login/session.js';
import type { Api } from './wire/api.js';
import type { Refusal } from './wire/errors.js';

/** How many of a request's parts are worked on before other clients get a turn. */
const SLICE = 256;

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
  readonly session: Session;
  /** Set it to close the connection behind the reply. */
  endsConnection: boolean;
  /** The name that the client gives itself. */
  readonly clientId: string;
  /** Set before `start` returns by a handler that waits. It is called if the connection ends, and must bring the outcome. */
  cancel: (() => void) | undefined;
  /** The reply's records are borrowed until `hold` is released. With no reply, as for `acks=0`, none is sent. */
  succeed(reply: Reply | undefined, hold?: Held): void;
  /** Answers with the API's `refuse`. Where that gives no reply the connection ends, as its client has no other way to hear. */
  fail(error: unknown): void;
  /** As `refusalOf`, and it logs what is no client's fault. */
  refusalFor(error: unknown): Refusal;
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

/** Works on a request's parts one by one. Each comes back with its outcome, or with why it failed. */
export async function eachInTurn<Part extends object, Outcome extends object>(
  call: Pick<KafkaCall<unknown>, 'refusalFor' | 'client'>,
  parts: readonly Part[],
  work: (part: Part) => Promise<Outcome>,
): Promise<(Part & (Outcome | Refusal))[]> {
  const done: (Part & (Outcome | Refusal))[] = [];
  for (const part of parts) {
    if (call.client.isClosed) break;
    done.push({ ...part, ...(await work(part).catch((error) => call.refusalFor(error))) });
    if (done.length % SLICE === 0) await setImmediate();
  }
  return done;
}

/** As `Promise.all`, with a bound on what is under way. */
export async function inSlices<Part, Outcome>(
  parts: readonly Part[],
  work: (part: Part) => Promise<Outcome>,
): Promise<Outcome[]> {
  const done: Outcome[] = [];
  for (let at = 0; at < parts.length; at += SLICE) {
    if (at > 0) await setImmediate();
    done.push(...(await Promise.all(parts.slice(at, at + SLICE).map(work))));
  }
  return done;
}
