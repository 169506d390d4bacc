import type { NodeCallHandler, NodeCalls } from '../../core/cluster.js';
import { BrokerError, type StatusName } from '../../protocol/errors.js';
import type { NodeId } from '../../shards/roles.js';
import { encodeHead, failureOf } from './message-socket.js';
import type { PeerSocket } from './peer-socket.js';

export const CallKind = { call: 0, result: 1, failure: 2, cancel: 3, progress: 4 } as const;

export type CallMessage =
  | [kind: typeof CallKind.call, call: number, name: string, input: unknown]
  | [kind: typeof CallKind.result, call: number, output: unknown]
  | [kind: typeof CallKind.failure, call: number, code: StatusName, message: string]
  | [kind: typeof CallKind.cancel, call: number];

const MAX_CALLS_A_LINK = 65_536;
/** Elections and the like, which go even while large calls are refused. */
const SMALL_CALL_BYTES = 256;

interface Caller {
  resolve(output: unknown): void;
  reject(error: unknown): void;
}

/** The calls under way in both directions on one link. */
export class LinkCalls {
  readonly #calls: Calls;
  readonly #node: NodeId;
  readonly #socket: PeerSocket;
  readonly #callers = new Map<number, Caller>();
  readonly #running = new Map<number, AbortController>();
  #lastCall = 0;

  constructor(calls: Calls, node: NodeId, socket: PeerSocket) {
    this.#calls = calls;
    this.#node = node;
    this.#socket = socket;
  }

  get isOpen(): boolean {
    return this.#socket.isOpen;
  }

  get unsentBytes(): number {
    return this.#socket.unsentBytes;
  }

  call(name: string, input: unknown, signal: AbortSignal | undefined): Promise<unknown> {
    const call = ++this.#lastCall;
    const bytes = encodeHead([CallKind.call, call, name, input]);
    if (this.#callers.size >= MAX_CALLS_A_LINK || (bytes.length > SMALL_CALL_BYTES && this.#calls.isFull))
      throw new BrokerError(
        'busy',
        `Too much is on its way to node ${this.#calls.nameOf(this.#node)} to take more.`,
      );
    this.#socket.send(bytes);
    const giveUp = () => {
      this.#answered(call)?.reject(signal?.reason);
      this.#send([CallKind.cancel, call]);
    };
    signal?.addEventListener('abort', giveUp);
    const outcome = new Promise((resolve, reject) => this.#callers.set(call, { resolve, reject }));
    return signal ? outcome.finally(() => signal.removeEventListener('abort', giveUp)) : outcome;
  }

  hear(message: CallMessage): void {
    const call = message[1];
    if (message[0] === CallKind.call) void this.#run(call, message[2], message[3]);
    else if (message[0] === CallKind.result) this.#answered(call)?.resolve(message[2]);
    else if (message[0] === CallKind.failure)
      this.#answered(call)?.reject(new BrokerError(message[2], message[3]));
    else if (message[0] === CallKind.cancel) this.#running.get(call)?.abort();
    else throw new Error('a message of no known kind');
  }

  end(): void {
    for (const running of this.#running.values()) running.abort();
    const message = `The link to node ${this.#calls.nameOf(this.#node)} ended before it answered.`;
    for (const call of this.#callers.keys())
      this.#answered(call)?.reject(new BrokerError('outcomeUnknown', message));
  }

  async #run(call: number, name: string, input: unknown): Promise<void> {
    const running = new AbortController();
    this.#running.set(call, running);
    try {
      this.#send([CallKind.result, call, await this.#calls.run(name, input, this.#node, running.signal)]);
    } catch (error) {
      this.#send([CallKind.failure, call, ...failureOf(error)]);
    }
    this.#running.delete(call);
  }

  #answered(call: number): Caller | undefined {
    const caller = this.#callers.get(call);
    this.#callers.delete(call);
    return caller;
  }

  #send(message: CallMessage): void {
    this.#socket.send(encodeHead(message));
  }
}

export class Calls implements NodeCalls {
  /** Zero until the node has joined. */
  selfId: NodeId = 0;
  readonly nameOf: (node: NodeId) => string;
  readonly #maxUnsentBytes: number;
  readonly #handlers = new Map<string, NodeCallHandler<never>>();
  readonly #links = new Map<NodeId, LinkCalls>();
  readonly #listeners = new Set<(node: NodeId, isUp: boolean) => void>();

  constructor(maxUnsentBytes: number, nameOf: Calls['nameOf'] = String) {
    this.nameOf = nameOf;
    this.#maxUnsentBytes = maxUnsentBytes;
  }

  get isFull(): boolean {
    let unsentBytes = 0;
    for (const link of this.#links.values()) unsentBytes += link.unsentBytes;
    return unsentBytes > this.#maxUnsentBytes;
  }

  handle<Input>(name: string, handler: NodeCallHandler<Input>): void {
    this.#handlers.set(name, handler);
  }

  async call<Output>(node: NodeId, name: string, input: unknown, signal?: AbortSignal): Promise<Output> {
    signal?.throwIfAborted();
    if (node === this.selfId) return this.#callSelf(name, input, signal) as Promise<Output>;
    const link = this.#links.get(node);
    if (!link?.isOpen) throw new BrokerError('notLeader', `Node ${this.nameOf(node)} cannot be reached.`);
    return link.call(name, input, signal) as Promise<Output>;
  }

  /** As for another node: the handler never starts inside its caller, and a caller who gives up hears at once. */
  #callSelf(name: string, input: unknown, signal = new AbortController().signal): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const giveUp = () => reject(signal.reason);
      signal.addEventListener('abort', giveUp);
      void Promise.resolve()
        .then(() => this.run(name, input, this.selfId, signal))
        .then(resolve, reject)
        .finally(() => signal.removeEventListener('abort', giveUp));
    });
  }

  run(name: string, input: unknown, from: NodeId, signal: AbortSignal): unknown {
    const handler = this.#handlers.get(name);
    if (handler) return handler(input as never, from, signal);
    throw new BrokerError(
      'notLeader',
      `Node ${this.nameOf(this.selfId)} does not take the call ${JSON.stringify(name)}.`,
    );
  }

  /** The listener hears at once of the links that are up. */
  onLink(listener: (node: NodeId, isUp: boolean) => void): () => void {
    this.#listeners.add(listener);
    for (const node of this.#links.keys()) listener(node, true);
    return () => void this.#listeners.delete(listener);
  }

  setLink(node: NodeId, link: LinkCalls | undefined): void {
    this.#links.get(node)?.end();
    if (link) this.#links.set(node, link);
    else this.#links.delete(node);
    for (const listener of [...this.#listeners]) listener(node, link !== undefined);
  }
}
