import type { Client } from '../core/clients/client.js';
import { PendingCall } from '../net/connection.js';
import type { Held, ReplyWriter } from '../net/reply-writer.js';
import type { KafkaCall } from './handler.js';
import type { Session } from './login/session.js';
import type { Api } from './wire/api.js';
import type { Refusal } from './wire/errors.js';
import { encodeReply } from './wire/frames.js';

export interface CallOwner {
  readonly session: Session;
  /** Logs what is no client's fault. */
  refusalFor(error: unknown): Refusal;
  finished(call: RequestCall): void;
}

interface Asked {
  readonly api: Api;
  readonly version: number;
  readonly correlationId: number;
  readonly clientId: string;
  readonly request: unknown;
}

/** One of Kafka's requests. */
export class RequestCall extends PendingCall implements KafkaCall<unknown> {
  readonly asked: Asked;
  refusal: Refusal | undefined;
  endsConnection = false;
  readonly #owner: CallOwner;
  #reply: unknown;
  #hold: Held | undefined;

  constructor(owner: CallOwner, asked: Asked) {
    super();
    this.#owner = owner;
    this.asked = asked;
  }

  get version(): number {
    return this.asked.version;
  }

  get clientId(): string {
    return this.asked.clientId;
  }

  get session(): Session {
    return this.#owner.session;
  }

  get client(): Client {
    return this.#owner.session.client;
  }

  succeed(reply: unknown, hold?: Held): void {
    this.#reply = reply;
    this.#hold = hold;
    this.isDone = true;
    this.#owner.finished(this);
  }

  fail(error: unknown): void {
    this.refusal = this.#owner.refusalFor(error);
    const reply = this.asked.api.refuse(this.asked.request, this.refusal);
    this.endsConnection ||= reply === undefined;
    this.succeed(reply);
  }

  refusalFor(error: unknown): Refusal {
    return this.#owner.refusalFor(error);
  }

  writeReply(writer: ReplyWriter): void {
    if (this.#reply === undefined) {
      this.release();
      return;
    }
    const pieces = this.encode(this.#reply);
    for (const piece of pieces) writer.add(piece, piece === pieces.at(-1) ? this.#hold : undefined);
  }

  release(): void {
    this.#hold?.release();
  }

  protected encode(reply: unknown): Uint8Array[] {
    const { api, version, correlationId } = this.asked;
    return encodeReply(api, version, correlationId, reply);
  }
}
