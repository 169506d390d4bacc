import { BoundedMap } from '../../base/bounded-map.js';
import type { SendReceipt } from '../../protocol/commands.js';
import { type SendTarget, sendCall } from '../commands/message-calls.js';
import { type CallOptions, checkCallOptions } from '../connection/call.js';
import type { Link } from '../connection/link.js';
import { abortedBy, ClientError, invalidArgument, MAX_TIMER_MS, numberOption } from '../errors.js';
import { Batch, type Outgoing } from '../messages/batch.js';
import { encodeKey, type Key } from '../messages/keys.js';
import { Delivery, Lane, type LaneOwner } from '../producer/lane.js';
import { Router } from '../producer/router.js';
import { Leaders } from './leaders.js';

const REMEMBERED_TOPICS = 1000;

interface Send {
  readonly target: SendTarget;
  /** A copy, which holds the key that routes it. Undefined if only the broker can add that key. */
  readonly batch: Batch | undefined;
  /** As the caller gave it, in case the broker must route it. */
  readonly given: Batch | undefined;
  /** Those of its messages, if they are known. */
  readonly keys: readonly (Key | undefined)[] | undefined;
  readonly timeoutMs: number;
}

const asMessage = (message: Outgoing) =>
  typeof message === 'string' || message instanceof Uint8Array ? { payload: message } : message;

function prepare(target: SendTarget, messages: Batch | readonly Outgoing[], timeoutMs: number): Send {
  const { key } = target;
  if (key !== undefined && target.partitionId !== undefined)
    throw invalidArgument('Give a partition or a key, not both.');
  if (messages instanceof Batch) {
    const copy =
      key === undefined ? new Batch(Buffer.from(messages.bytes), messages.needsKeyedFrames) : undefined;
    return { target, batch: copy, given: messages, keys: undefined, timeoutMs };
  }
  const all = messages.map(asMessage);
  if (key === undefined) {
    const batch = Batch.of(messages);
    return { target, batch, given: batch, keys: all.map((message) => message.key), timeoutMs };
  }
  const batch = Batch.of(all.map((message) => ({ ...message, key: message?.key ?? key })));
  // The topic may take its keys from a header, which comes before the key that routes.
  const given = all.some((message) => message.headers !== undefined) ? Batch.of(messages) : undefined;
  return { target, batch, given, keys: [key], timeoutMs };
}

/** One topic's sends, which enter their lanes in the order they were made. */
class TopicSends {
  readonly #owner: LaneOwner;
  readonly #lanes = new Map<number, Lane>();
  /** What is in the lanes. */
  readonly #underWay = new Set<Promise<unknown>>();
  #router: Router | undefined;
  #routerVersion = -1;
  #catalogVersion: number | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  unsettledCount = 0;

  constructor(link: Link, target: SendTarget) {
    const deliveryTimeoutMs = link.settings.timeoutMs;
    this.#owner = {
      link,
      leaders: new Leaders(link, target),
      deliveryTimeoutMs,
      isPerCall: true,
      settled() {},
    };
  }

  add(send: Send, isAbandoned: () => boolean): Promise<SendReceipt> {
    const delivery = new Delivery(0);
    this.#turn = this.#turn
      .then(() => (isAbandoned() ? undefined : this.#enter(send, delivery, isAbandoned)))
      .catch(delivery.reject);
    return delivery.stored;
  }

  async #enter(send: Send, delivery: Delivery, isAbandoned: () => boolean): Promise<void> {
    const { target, batch, timeoutMs } = send;
    const { link } = this.#owner;
    const partitionId = batch && (target.partitionId ?? (await this.#partitionFor(send)));
    if (batch === undefined || partitionId === undefined) {
      // It cannot be repeated, and may go by another node, so it goes alone: it must neither pass nor be passed.
      await Promise.allSettled(this.#underWay);
      if (isAbandoned()) return;
      const call = sendCall(target, send.given ?? (batch as Batch));
      return delivery.resolve(await link.run(call, { timeoutMs }));
    }
    let lane = this.#lanes.get(partitionId);
    if (lane === undefined) {
      lane = new Lane(this.#owner, { stream: target.stream, topic: target.topic, partitionId });
      this.#lanes.set(partitionId, lane);
    }
    lane.pushSealed(batch, delivery, target.context, timeoutMs);
    const forget = () => this.#underWay.delete(delivery.stored);
    this.#underWay.add(delivery.stored);
    delivery.stored.then(forget, forget);
  }

  /** Undefined if the choice depends on what only the broker reads. */
  async #partitionFor({ target, batch, given, keys, timeoutMs }: Send): Promise<number | undefined> {
    const { link } = this.#owner;
    const { stream, topic, key } = target;
    const version = link.layoutVersion;
    if (this.#router === undefined || this.#routerVersion !== version) {
      // Unlike a topic's description, a route waits for no other node.
      const route = await link
        .getPartitionRoute({ stream, topic, partitionId: 0 }, { timeoutMs })
        .catch(() => undefined);
      if (this.#router === undefined || route === undefined || route.metadataCommit !== this.#catalogVersion)
        this.#router = await Router.open(link, { stream, topic }, { timeoutMs });
      this.#catalogVersion = route?.metadataCommit;
      this.#routerVersion = version;
    }
    const router = this.#router;
    if (router.hasKeyHeader && given !== undefined) return undefined;
    if (key !== undefined || (router.mayBeCompacted && batch?.needsKeyedFrames)) {
      if (key === undefined && !router.isCompacted) return undefined;
      const ids = new Set(keys?.map((each) => (each === undefined ? each : router.forKey(encodeKey(each)))));
      return ids.size === 1 ? [...ids][0] : undefined;
    }
    const partitionId = router.inTurn();
    router.sealed(partitionId);
    return partitionId;
  }
}

/** Gives a client's single sends what a producer's have, so that a failover neither fails, repeats nor reorders them. */
export class Sends {
  readonly #link: Link;
  readonly #recent = new BoundedMap<string, TopicSends>(REMEMBERED_TOPICS);
  /** Those with sends under way, which are never forgotten. */
  readonly #busy = new Map<string, TopicSends>();

  constructor(link: Link) {
    this.#link = link;
  }

  send(target: SendTarget, messages: Batch | readonly Outgoing[], call?: CallOptions): Promise<SendReceipt> {
    checkCallOptions(call);
    const signal = call?.signal;
    if (signal?.aborted) throw abortedBy(signal);
    const timeoutMs = numberOption('timeoutMs', call?.timeoutMs, this.#link.settings.timeoutMs);
    const send = prepare({ ...target }, messages, timeoutMs);
    const name = JSON.stringify([target.stream, target.topic]);
    const topic = this.#busy.get(name) ?? this.#recent.get(name) ?? new TopicSends(this.#link, target);
    this.#recent.set(name, topic);
    this.#busy.set(name, topic);
    topic.unsettledCount += 1;

    let isAbandoned = false;
    let timer: NodeJS.Timeout | undefined;
    let abort = () => {};
    return new Promise<SendReceipt>((resolve, reject) => {
      abort = () => reject(abortedBy(signal as AbortSignal, true));
      signal?.addEventListener('abort', abort);
      const timeOut = () => {
        const message = `The send was not acknowledged within ${timeoutMs} ms.`;
        reject(new ClientError('timeout', message, { outcomeUnknown: true }));
      };
      timer = setTimeout(timeOut, Math.min(timeoutMs, MAX_TIMER_MS));
      topic.add(send, () => isAbandoned).then(resolve, reject);
    }).finally(() => {
      isAbandoned = true;
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
      if (--topic.unsettledCount === 0) this.#busy.delete(name);
    });
  }
}
