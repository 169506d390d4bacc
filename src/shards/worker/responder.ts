import { performance } from 'node:perf_hooks';
import { Count, type Meter } from '../../base/meter.js';
import type { Report } from '../../log/disk.js';
import { LogError } from '../../log/errors.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import type { Outbox } from '../../ring/mailbox.js';
import type { Scheduler } from '../../ring/scheduler.js';
import {
  type AppendRequest,
  type Failure,
  type PollRequest,
  putAppended,
  putCounts,
  putDeduplicated,
  putPolled,
  type Rendered,
  ReplyKind,
  type Window,
} from '../messages.js';
import { MAX_PORTS, PORT_BITS } from '../setup.js';
import type { Written } from './direct-writer.js';
import type { PortRings } from './port-rings.js';
import type { ShardLoop } from './shard-loop.js';

const TIME_ORIGIN_MS = performance.timeOrigin;
const MAX_TEXT_CHARACTERS = 4000;
const DISK_ERROR_LOG_INTERVAL_MS = 5000;

/** Everything that a shard says to its ports. Each answer goes to the port that its call's number names. */
export class Responder {
  readonly #ports: readonly PortRings[];
  readonly #loop: Pick<ShardLoop, 'track'>;
  readonly #meter: Meter | undefined;
  readonly #scheduler: Scheduler;
  #diskErrorLoggedAtMs = -Infinity;

  constructor(
    ports: readonly PortRings[],
    loop: Pick<ShardLoop, 'track'>,
    scheduler: Scheduler,
    meter: Meter | undefined,
  ) {
    this.#ports = ports;
    this.#loop = loop;
    this.#scheduler = scheduler;
    this.#meter = meter;
  }

  /** The client may hear of it at once, so the partition's stats must show the write already. */
  appended(request: AppendRequest): void {
    const { call, template, firstOffset } = request;
    if (request.duplicateCount > 0) {
      putDeduplicated(this.#newsFor(call), call >> PORT_BITS, request);
      return;
    }
    const port = this.#portOf(call);
    const written = port.direct.write(template, firstOffset, undefined);
    putAppended(port.out, call >> PORT_BITS, this.#timeOf(written), firstOffset);
    this.#announce(port, written, template);
  }

  /** True if the client has the whole reply, whose slab the caller must then release. */
  polled({ call, template }: PollRequest, reply: Rendered, endOffset: number, shared?: Window): boolean {
    const port = this.#portOf(call);
    const written = port.direct.write(template, Math.max(0, endOffset - 1), reply);
    const { count, firstOffset, nextOffset, startAt, endAt } = reply;
    const told = written === 'all' ? { count, firstOffset, nextOffset, slabAt: 0, startAt, endAt } : reply;
    putPolled(port.out, call >> PORT_BITS, this.#timeOf(written), told, endOffset, shared);
    this.#announce(port, written, template);
    return written === 'all';
  }

  #timeOf(written: Written): number {
    return written === 'all' && this.#meter ? TIME_ORIGIN_MS + performance.now() : 0;
  }

  /** A port that has nothing to write need not be woken: it looks before its next read. */
  #announce(port: PortRings, written: Written, template: number): void {
    if (written === 'all') port.out.publish();
    if (written !== 'all' || port.direct.isAwaited(template)) port.hasNews = true;
  }

  /** It wakes nobody: the port need only hear it before the poll's answer. */
  held(call: number): void {
    if (this.#meter)
      this.#portOf(call)
        .out.begin(2)
        .put(ReplyKind.held)
        .put(call >> PORT_BITS);
  }

  counts(call: number, counts: readonly number[]): void {
    putCounts(this.#newsFor(call), call >> PORT_BITS, counts);
  }

  value(call: number, value?: unknown): void {
    this.#newsFor(call).putWithValue(ReplyKind.value, call >> PORT_BITS, value);
  }

  /** Answers `call` with the outcome of background work. */
  answer(call: number, work: Promise<unknown>): void {
    this.#loop.track(
      work.then(
        (value) => this.value(call, value),
        (error) => this.failed(call, error),
      ),
    );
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
    this.#newsFor(call).putWithValue(ReplyKind.failed, call >> PORT_BITS, failure);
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
    this.newsForMain().putWithValue(ReplyKind.report, 0, [
      level,
      message.slice(0, MAX_TEXT_CHARACTERS),
      fields,
    ]);
  };

  /** For a message to port 0 that answers no call. */
  newsForMain(): Outbox {
    return this.#newsFor(0);
  }

  publish(): void {
    for (const port of this.#ports) port.publish();
  }

  #portOf(call: number): PortRings {
    return this.#ports[call & (MAX_PORTS - 1)] as PortRings;
  }

  #newsFor(call: number): Outbox {
    const port = this.#portOf(call);
    port.hasNews = true;
    return port.out;
  }
}
