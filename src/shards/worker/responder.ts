import { performance } from 'node:perf_hooks';
import { Count, type Meter } from '../../base/meter.js';
import type { Report } from '../../log/disk.js';
import { LogError } from '../../log/errors.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import { Doorbell } from '../../ring/doorbell.js';
import { Outbox } from '../../ring/mailbox.js';
import type { Scheduler } from '../../ring/scheduler.js';
import {
  type AppendRequest,
  type Failure,
  type PollRequest,
  putPolled,
  type Rendered,
  ReplyKind,
  type Window,
} from '../messages.js';
import type { ShardSetup } from '../setup.js';
import { DirectWriter, type Written } from './direct-writer.js';

/** A kind of reply that answers nothing: the poll now waits for messages. */
export const HELD_NOTICE = -1;
const TIME_ORIGIN_MS = performance.timeOrigin;
const MAX_TEXT_CHARACTERS = 4000;
const DISK_ERROR_LOG_INTERVAL_MS = 5000;

/** Everything that a shard says to the acceptor. */
export class Responder {
  readonly #out: Outbox;
  readonly #bell: Doorbell;
  readonly #direct: DirectWriter;
  readonly #meter: Meter | undefined;
  readonly #scheduler: Scheduler;
  #hasNews = false;
  #diskErrorLoggedAtMs = -Infinity;

  constructor({ replies, acceptorBell, loans, memory }: ShardSetup, scheduler: Scheduler, meter?: Meter) {
    this.#scheduler = scheduler;
    this.#meter = meter;
    this.#out = new Outbox(replies);
    this.#direct = new DirectWriter(loans, memory);
    this.#bell = new Doorbell(acceptorBell);
  }

  get isCongested(): boolean {
    return this.#out.isCongested;
  }

  /** The client may hear of it at once, so the partition's figures must show the write already. */
  appended({ call, form, firstOffset }: AppendRequest): void {
    const written = this.#direct.write(form, firstOffset, undefined);
    this.#out.begin(4).put(ReplyKind.appended).put(call).put(this.#timeOf(written)).put(firstOffset);
    this.#announce(written, form);
  }

  /** True if the client has the whole reply, whose slab the caller must then release. */
  polled({ call, form }: PollRequest, reply: Rendered, endOffset: number, lent?: Window): boolean {
    const written = this.#direct.write(form, Math.max(0, endOffset - 1), reply);
    const { count, firstOffset, startAt, endAt } = reply;
    const told = written === 'all' ? { count, firstOffset, slabAt: 0, startAt, endAt } : reply;
    putPolled(this.#out, call, this.#timeOf(written), told, endOffset, lent);
    this.#announce(written, form);
    return written === 'all';
  }

  #timeOf(written: Written): number {
    return written === 'all' && this.#meter ? TIME_ORIGIN_MS + performance.now() : 0;
  }

  /** An acceptor that has nothing to write need not be woken: it looks before its next read. */
  #announce(written: Written, form: number): void {
    if (written === 'all') this.#out.publish();
    if (written !== 'all' || this.#direct.isAwaited(form)) this.#hasNews = true;
  }

  /** It wakes nobody: the acceptor need only hear it before the poll's answer. */
  held(call: number): void {
    if (this.#meter) this.#out.begin(2).put(HELD_NOTICE).put(call);
  }

  value(call: number, value?: unknown): void {
    this.#news().putWithValue(ReplyKind.value, call, value);
  }

  /** `diskCode` names a failure of the disk. An error of any unknown kind is our mistake, and is rethrown. */
  failed(call: number, error: unknown, diskCode: StatusName = 'cannotWriteToFile'): void {
    let code = diskCode;
    if (error instanceof BrokerError) code = error.code;
    else if (!(error instanceof LogError)) throw error;
    else if (error.code === 'TOO_MANY_OFFSETS') code = 'tooManyConsumerOffsets';
    else if (error.code === 'CLOSED') code = 'partitionNotFound';
    else this.logDiskError(error);
    this.#meter?.add(Count.failedRequests, 1);
    const failure: Failure = { code, message: error.message.slice(0, MAX_TEXT_CHARACTERS) };
    this.#news().putWithValue(ReplyKind.failed, call, failure);
  }

  /** A full disk fails every write, so only some of them are logged. The log reports damage by itself. */
  logDiskError(error: unknown): void {
    if (!(error instanceof LogError)) throw error;
    if (error.code === 'DAMAGED' || error.code === 'CLOSED') return;
    const nowMs = this.#scheduler.nowMs();
    if (nowMs - this.#diskErrorLoggedAtMs < DISK_ERROR_LOG_INTERVAL_MS) return;
    this.#diskErrorLoggedAtMs = nowMs;
    this.report('error', error.message, {});
  }

  readonly report: Report = (level, message, fields) => {
    this.#news().putWithValue(ReplyKind.report, 0, [level, message.slice(0, MAX_TEXT_CHARACTERS), fields]);
  };

  publish(): void {
    if (!this.#hasNews && !this.#out.isCongested) return;
    this.#hasNews = false;
    this.#out.publish();
    this.#bell.ring();
  }

  wakeAcceptor(): void {
    this.#bell.ring();
  }

  #news(): Outbox {
    this.#hasNews = true;
    return this.#out;
  }
}
