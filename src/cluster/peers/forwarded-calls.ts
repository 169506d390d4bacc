import { BrokerError } from '../../protocol/errors.js';
import type { PolledMessages } from '../../protocol/message-data.js';
import type { ShardPort } from '../../shards/link/port.js';
import type { RemotePartition } from '../../shards/link/remote-partition.js';
import { Watch, type Watched } from '../../shards/link/watcher.js';
import { UNREADABLE } from '../../shards/messages.js';
import type { HeldPoll, Listener } from '../../shards/partitions.js';
import type { NodeId } from '../../shards/roles.js';
import {
  type Answer,
  Ask,
  callByName,
  figuresOf,
  foreignClientId,
  LEADER_CALLS,
  type Location,
  leadBytesOf,
  type PackedName,
  type Question,
  Tell,
  unpackQuery,
} from './forwarded.js';
import type { ForwardedMemory } from './forwarded-memory.js';
import type { Greeted } from './handshake.js';
import { NO_BYTES } from './message-reader.js';
import { failureOf, MessageSocket } from './message-socket.js';

const CONGESTION_MS = 1;
const GOODBYE_MS = 2000;

type Of<Kind> = Extract<Question, [Kind, ...unknown[]]>;

export interface LeaderHost {
  readonly memory: ForwardedMemory;
  readonly port: Pick<ShardPort, 'isCongested' | 'dropClient'>;
  readonly failureTimeoutMs: number;
  byHandle(handle: number): RemotePartition | undefined;
  locate(partitions: readonly PackedName[]): Promise<(Location | undefined)[]>;
}

/**
 * The leader's end of a `Forwarder`. Calls go to the shards as they come, and are never held or forwarded again: the
 * thread that made them keeps their order.
 */
export class ForwardedCalls {
  readonly whenClosed: Promise<unknown>;
  readonly #host: LeaderHost;
  readonly #node: NodeId;
  readonly #messages: MessageSocket<Question, Answer>;
  /** The calls that are yet to be answered, with the wait of those that have one. */
  readonly #unanswered = new Map<number, HeldPoll | undefined>();
  /** What sends the messages that are `ready`. */
  readonly #unpulled = new Map<number, () => void>();
  #isLeaving = false;

  constructor(greeted: Greeted, host: LeaderHost) {
    this.#host = host;
    this.#node = greeted.node;
    this.#messages = new MessageSocket<Question, Answer>(greeted, {
      place: (question, bodyBytes) => this.#place(question, bodyBytes),
      message: (question, body) => this.#hear(question, body),
      abandon: (body) => host.memory.free(body),
    });
    this.whenClosed = greeted.socket.whenClosed.then(() => {
      host.memory.stopWaiting(this.#retry);
      this.#endWaits();
    });
    this.#messages.start(host.failureTimeoutMs);
  }

  /** Answers the calls that it has taken, and says that it will take no more, so that those can go elsewhere. */
  async leave(): Promise<void> {
    this.#isLeaving = true;
    this.#endWaits();
    this.#sayGoodbyeIfDone();
    const timer = setTimeout(() => this.close('this node is stopping'), GOODBYE_MS);
    await this.whenClosed;
    clearTimeout(timer);
  }

  close(cause: string): void {
    this.#messages.socket.destroy(cause);
  }

  readonly #retry = (): void => this.#messages.retry();

  #place([kind]: Question, bodyBytes: number): Buffer | undefined {
    if (this.#host.port.isCongested) {
      setTimeout(this.#retry, CONGESTION_MS);
      return undefined;
    }
    return kind === Ask.append ? this.#host.memory.allocate(bodyBytes, this.#retry) : NO_BYTES;
  }

  #hear(question: Question, body: Buffer): void {
    const [kind, call] = question;
    if (kind === Ask.endWait) this.#unanswered.get(call)?.cancel();
    else if (kind === Ask.pull) this.#unpulled.get(call)?.();
    else if (kind === Ask.clientLeft) this.#host.port.dropClient(foreignClientId(this.#node, call));
    else if (!this.#isLeaving) this.#begin(question, body);
    else if (kind === Ask.append) this.#host.memory.free(body);
  }

  #begin(question: Question, body: Buffer): void {
    const call = question[1];
    this.#unanswered.set(call, undefined);
    const listener: Listener<unknown> = {
      succeed: (value) => this.#answer([Tell.value, call, value]),
      fail: (error) => this.#answer([Tell.failure, call, ...failureOf(error)]),
    };
    let wait: HeldPoll | undefined;
    if (question[0] === Ask.append) this.#append(question, body, listener);
    else if (question[0] === Ask.poll) wait = this.#poll(question, listener);
    else if (question[0] === Ask.watch) wait = this.#watch(question, listener);
    else if (question[0] === Ask.call) this.#call(question, listener);
    else if (question[0] === Ask.locate) this.#host.locate(question[2]).then(listener.succeed, listener.fail);
    else throw new Error('a message of no known kind');
    if (wait && this.#unanswered.has(call)) this.#unanswered.set(call, wait);
  }

  #find(handle: number, listener: Listener<never>): RemotePartition | undefined {
    const partition = this.#host.byHandle(handle);
    if (partition === undefined)
      listener.fail(new BrokerError('partitionNotFound', 'The partition was deleted.'));
    return partition;
  }

  #append(question: Of<typeof Ask.append>, body: Buffer, { succeed, fail }: Listener<unknown>): void {
    const [, , handle, clientId, format, count, routingKeyBytes] = question;
    const freeing = (answer: (outcome: unknown) => void) => (outcome: unknown) => {
      this.#host.memory.free(body);
      answer(outcome);
    };
    const listener = { succeed: freeing(succeed), fail: freeing(fail) };
    const startAt = body.byteOffset + leadBytesOf(routingKeyBytes);
    const sent = { format, count, startAt, endAt: body.byteOffset + body.length, routingKeyBytes };
    this.#find(handle, listener)?.append(sent, foreignClientId(this.#node, clientId), listener);
  }

  #poll(question: Of<typeof Ask.poll>, listener: Listener<unknown>): HeldPoll | undefined {
    const [, call, handle, query, [count, maxBytes, waitMs, minCount], mayExceed, roomBytes] = question;
    const partition = this.#find(handle, listener);
    if (partition === undefined) return undefined;
    const succeed = (messages: PolledMessages) => {
      const { count, firstOffset, nextOffset, currentOffset, bytes, startAt, endAt } = messages;
      const send = () => {
        this.#unpulled.delete(call);
        this.#answer(
          [Tell.polled, call, [count, firstOffset, nextOffset, currentOffset], figuresOf(partition)],
          bytes.subarray(startAt, endAt),
          () => messages.release(),
        );
      };
      const isEnding = this.#isLeaving || !this.#messages.socket.isOpen;
      if (!mayExceed || endAt - startAt <= roomBytes || isEnding) return send();
      this.#unpulled.set(call, send);
      this.#messages.send([Tell.ready, call, endAt - startAt]);
    };
    const bounds = { count, maxBytes, waitMs, minCount };
    return partition.poll(
      unpackQuery(this.#node, query),
      bounds,
      { succeed, fail: listener.fail },
      mayExceed,
    );
  }

  #watch([, , minCount, cursors]: Of<typeof Ask.watch>, listener: Listener<unknown>): HeldPoll | undefined {
    const watched = cursors.map(([handle, query]) => ({
      partition: this.#host.byHandle(handle),
      query: unpackQuery(this.#node, query),
    }));
    if (watched.some(({ partition }) => partition === undefined))
      return void listener.succeed(cursors.map(() => UNREADABLE));
    const watch = new Watch(watched as Watched[], minCount);
    watch.run().then(listener.succeed, listener.fail);
    return watch;
  }

  #call([, call, handle, name, values]: Of<typeof Ask.call>, listener: Listener<unknown>): void {
    if (!Object.hasOwn(LEADER_CALLS, name)) throw new Error('a call of no known name');
    const partition = this.#find(handle, listener);
    if (partition === undefined) return;
    const succeed = (value: unknown) => this.#answer([Tell.value, call, value, figuresOf(partition)]);
    callByName(partition, name, values).then(succeed, listener.fail);
  }

  #answer(answer: Answer, body?: Buffer, done?: () => void): void {
    this.#unanswered.delete(answer[1]);
    this.#messages.send(answer, body, done);
    this.#sayGoodbyeIfDone();
  }

  #endWaits(): void {
    for (const send of this.#unpulled.values()) send();
    for (const wait of this.#unanswered.values()) wait?.cancel();
  }

  #sayGoodbyeIfDone(): void {
    if (this.#isLeaving && this.#unanswered.size === 0) this.#messages.send([Tell.goodbye, 0]);
  }
}
