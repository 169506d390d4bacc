import { NO_MESSAGES } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import { POLL_HEADROOM_BYTES, type PolledMessages, type SentMessages } from '../../protocol/message-data.js';
import { ANSWERED, type Watched, type Watcher } from '../../shards/link/watcher.js';
import { UNREADABLE } from '../../shards/messages.js';
import type { Appended, HeldPoll, Listener, PollBounds, PollQuery } from '../../shards/partitions.js';
import type { NodeId } from '../../shards/roles.js';
import { type Directory, nameIn } from './dialler.js';
import {
  type Answer,
  Ask,
  type Figures,
  type LeaderCallName,
  type Location,
  leadBytesOf,
  type PackedName,
  type PartitionName,
  type Polled,
  packQuery,
  type Question,
  Tell,
} from './forwarded.js';
import type { Greeted } from './handshake.js';
import { NO_BYTES } from './message-reader.js';
import { MessageSocket } from './message-socket.js';
import type { PolledRoom } from './polled-room.js';

/** A partition as its leader knows it. */
export interface Addressee {
  readonly handle: number;
  /** Comes before the outcome of the call whose answer brought them. */
  noteFigures(figures: Figures): void;
}

interface Asked {
  readonly listener: Listener<never>;
  readonly addressee?: Addressee;
  /** Of a poll: the room that is promised to it, the room that it has claimed and got, and the end of a claim. */
  promisedBytes?: number;
  claimedBytes?: number;
  withdraw?: () => void;
}

/** One thread's connection to one node, for calls on the partitions which that node leads. */
export class Forwarder implements Watcher {
  readonly node: NodeId;
  readonly incarnation: number;
  readonly #messages: MessageSocket<Answer, Question>;
  readonly #name: string;
  readonly #room: PolledRoom;
  readonly #asked = new Map<number, Asked>();
  #lastCall = 0;
  #hasSaidGoodbye = false;

  constructor(greeted: Greeted, room: PolledRoom, directory: Directory) {
    this.#name = nameIn(directory, greeted.node);
    this.node = greeted.node;
    this.incarnation = greeted.incarnation;
    this.#room = room;
    this.#messages = new MessageSocket<Answer, Question>(greeted, {
      place: (_, bodyBytes) =>
        bodyBytes === 0
          ? NO_BYTES
          : Buffer.allocUnsafeSlow(POLL_HEADROOM_BYTES + bodyBytes).subarray(POLL_HEADROOM_BYTES),
      message: (answer, body) => this.#hear(answer, body),
    });
    // Only then are the sends' bytes no longer being written.
    void greeted.socket.whenClosed.then((cause) => this.#failAll(cause));
    this.#messages.start(directory.failureTimeoutMs);
  }

  get isOpen(): boolean {
    return this.#messages.socket.isOpen;
  }

  /** The messages are written from where they lie, and are not changed. */
  append(
    to: Addressee,
    arena: Buffer,
    sent: SentMessages,
    clientId: number,
    listener: Listener<Appended>,
  ): void {
    const { format, count, startAt, endAt, routingKeyBytes = 0 } = sent;
    const body = arena.subarray(startAt - leadBytesOf(routingKeyBytes), endAt);
    this.#ask(
      { listener },
      (call) => [Ask.append, call, to.handle, clientId, format, count, routingKeyBytes],
      body,
    );
  }

  /** Without `mayExceed` it is a later part of a fetch, which holds room already and so must not wait for more. */
  poll(
    addressee: Addressee,
    query: PollQuery,
    { count, maxBytes, waitMs, minCount }: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed: boolean,
  ): HeldPoll {
    const promisedBytes = this.#room.promise(maxBytes, waitMs > 0);
    if (!mayExceed && promisedBytes === 0) {
      listener.succeed(NO_MESSAGES);
      return ANSWERED;
    }
    const call = this.#ask({ listener, addressee, promisedBytes }, (call) => [
      Ask.poll,
      call,
      addressee.handle,
      packQuery(query),
      [count, mayExceed ? maxBytes : promisedBytes, waitMs, minCount],
      mayExceed,
      promisedBytes,
    ]);
    return waitMs > 0 ? this.#waitOf(call) : ANSWERED;
  }

  /** If the connection ends, the polls that follow find the partitions' new leaders. */
  watch(cursors: readonly Watched[], minCount: number, listener: Listener<number[]>): HeldPoll {
    const fail = () => listener.succeed(cursors.map(() => UNREADABLE));
    const call = this.#ask({ listener: { succeed: (counts) => listener.succeed(counts), fail } }, (call) => [
      Ask.watch,
      call,
      minCount,
      cursors.map(({ partition, query }) => [partition.handle, packQuery(query)]),
    ]);
    return this.#waitOf(call);
  }

  call(
    addressee: Addressee,
    name: LeaderCallName,
    values: readonly unknown[],
    listener: Listener<never>,
  ): void {
    this.#ask({ listener, addressee }, (call) => [Ask.call, call, addressee.handle, name, values]);
  }

  /** Undefined for a partition that the node does not lead. */
  locate(partitions: readonly PartitionName[]): Promise<(Location | undefined)[]> {
    const names = partitions.map(
      ({ streamId, topicId, partitionId, incarnation }): PackedName => [
        streamId,
        topicId,
        partitionId,
        incarnation,
      ],
    );
    return new Promise((succeed, fail) => {
      this.#ask({ listener: { succeed, fail } }, (call) => [Ask.locate, call, names]);
    });
  }

  dropClient(clientId: number): void {
    if (this.#asked.size > 0) this.#messages.send([Ask.clientLeft, clientId]);
  }

  close(cause: string): void {
    this.#messages.socket.destroy(cause);
  }

  #ask(asked: Asked, questionOf: (call: number) => Question, body?: Buffer): number {
    const call = ++this.#lastCall;
    this.#asked.set(call, asked);
    if (this.isOpen) this.#messages.send(questionOf(call), body);
    else this.#fail(call, new BrokerError('notLeader', `Node ${this.#name} cannot be reached.`));
    return call;
  }

  #waitOf(call: number): HeldPoll {
    return {
      cancel: () => {
        if (this.#asked.has(call)) this.#messages.send([Ask.endWait, call]);
      },
    };
  }

  #hear(answer: Answer, body: Buffer): void {
    const [kind, call] = answer;
    if (kind === Tell.goodbye) {
      this.#hasSaidGoodbye = true;
      this.close('it is stopping');
      return;
    }
    const asked = this.#asked.get(call);
    if (asked === undefined) throw new Error('an answer to no call');
    if (kind === Tell.failure) this.#fail(call, new BrokerError(answer[2], answer[3]));
    else if (kind === Tell.ready) this.#pull(call, asked, answer[2]);
    else {
      this.#asked.delete(call);
      if (answer[3]) asked.addressee?.noteFigures(answer[3]);
      const value = kind === Tell.polled ? this.#take(asked, answer[2], body) : answer[2];
      asked.listener.succeed(value as never);
    }
  }

  #pull(call: number, asked: Asked, bytes: number): void {
    this.#room.settle(asked.promisedBytes ?? 0, 0);
    asked.promisedBytes = 0;
    asked.withdraw = this.#room.claim(bytes, () => {
      asked.claimedBytes = bytes;
      this.#messages.send([Ask.pull, call]);
    });
  }

  #take(asked: Asked, polled: Polled, body: Buffer): PolledMessages {
    const { promisedBytes = 0, claimedBytes = 0, withdraw } = asked;
    const room = this.#room;
    const [count, firstOffset, nextOffset, currentOffset] = polled;
    // A leader that is stopping does not wait to be asked.
    withdraw?.();
    let heldBytes = body.length;
    room.settle(promisedBytes, heldBytes - claimedBytes);
    if (heldBytes === 0) return { ...NO_MESSAGES, firstOffset, nextOffset, currentOffset };
    const bytes = Buffer.from(body.buffer);
    const release = () => {
      room.release(heldBytes);
      heldBytes = 0;
    };
    const startAt = POLL_HEADROOM_BYTES;
    return { count, firstOffset, nextOffset, currentOffset, bytes, startAt, endAt: bytes.length, release };
  }

  #fail(call: number, error: BrokerError): void {
    const asked = this.#asked.get(call) as Asked;
    this.#asked.delete(call);
    asked.withdraw?.();
    this.#room.settle(asked.promisedBytes ?? 0, 0);
    this.#room.release(asked.claimedBytes ?? 0);
    asked.listener.fail(error);
  }

  #failAll(cause: string): void {
    const error = this.#hasSaidGoodbye
      ? new BrokerError('notLeader', `Node ${this.#name} has stopped.`)
      : new BrokerError(
          'outcomeUnknown',
          `Node ${this.#name}, which led the partition, did not answer: ${cause}. The request may have taken effect.`,
        );
    for (const call of [...this.#asked.keys()]) this.#fail(call, error);
  }
}
