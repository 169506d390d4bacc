import { BoundedMap } from '../../base/bounded-map.js';
import { NO_MESSAGES } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { PolledMessages } from '../../protocol/message-data.js';
import type { HeldPoll, Listener, PollBounds, PollQuery } from '../../shards/partitions.js';
import { type ErrandHost, NamedErrand, PollErrand } from './errands.js';

const MAX_TRIES = 3;
const MAX_DOUBTS = 4096;
/** A consumer that has not asked for this long has gone on elsewhere, and must not be taken back. */
const DOUBT_MS = 60_000;

/** The stored offset may have passed messages from `offset` on that nobody got. */
interface Doubt {
  readonly offset: number;
  readonly untilMs: number;
}

interface NextPoll {
  readonly query: PollQuery;
  readonly bounds: PollBounds;
  readonly mayExceed: boolean;
  readonly listener: Listener<PolledMessages>;
  readonly dueAtMs: number;
  tryCount: number;
  errand?: PollErrand | undefined;
  setback?: BrokerError;
  isCancelled?: boolean;
}

/**
 * One partition's polls that read on from the stored offset and move it. A leader may store the offset and die with the
 * answer, so each poll first learns where it starts, and is made again from there.
 */
export class NextPolls {
  readonly #host: ErrandHost;
  /** For each consumer whose offset is being looked up, the calls that must not pass its poll. */
  readonly #behind = new Map<number, (() => void)[]>();
  readonly #unanswered = new Set<NextPoll>();
  readonly #doubts = new BoundedMap<number, Doubt>(MAX_DOUBTS);

  constructor(host: ErrandHost) {
    this.#host = host;
  }

  add(
    query: PollQuery,
    bounds: PollBounds,
    listener: Listener<PolledMessages>,
    mayExceed: boolean,
  ): HeldPoll {
    const dueAtMs = performance.now() + bounds.waitMs;
    const poll: NextPoll = { query, bounds, mayExceed, listener, dueAtMs, tryCount: 0 };
    this.#unanswered.add(poll);
    this.#try(poll);
    return {
      cancel: () => {
        poll.isCancelled = true;
        if (poll.errand) poll.errand.cancel();
        else if (poll.setback) this.#fail(poll, poll.setback);
        else this.#succeed(poll, NO_MESSAGES);
      },
    };
  }

  /** Makes a call that concerns a consumer's offset, behind that consumer's polls. */
  inTurn(consumerKey: number, submit: () => void): void {
    if (this.#behind.get(consumerKey)?.push(submit) === undefined) submit();
  }

  /** A poll that is yet to be sent would commit messages for nobody. */
  dropClient(clientId: number): void {
    for (const poll of this.#unanswered) {
      if (poll.query.clientId !== clientId) continue;
      poll.isCancelled = true;
      if (poll.errand === undefined) this.#succeed(poll, NO_MESSAGES);
    }
  }

  /** The consumer has said where it stands. */
  forget(consumerKey: number): void {
    this.#doubts.delete(consumerKey);
  }

  #try(poll: NextPoll): void {
    poll.tryCount += 1;
    this.inTurn(poll.query.consumerKey, () => {
      if (this.#unanswered.has(poll)) this.#lookUp(poll);
    });
  }

  #lookUp(poll: NextPoll): void {
    const { consumerKey } = poll.query;
    const behind: (() => void)[] = [];
    const passTurn = () => {
      this.#behind.delete(consumerKey);
      for (const submit of behind) this.inTurn(consumerKey, submit);
    };
    this.#behind.set(consumerKey, behind);
    this.#host.courier.submit(
      new NamedErrand(this.#host, 'storedOffset', [consumerKey], {
        succeed: (stored) => {
          if (this.#unanswered.has(poll)) this.#send(poll, ((stored as number | undefined) ?? -1) + 1);
          passTurn();
        },
        fail: (error) => {
          this.#doubt(consumerKey, this.#takeDoubt(consumerKey));
          this.#fail(poll, error);
          passTurn();
        },
      }),
    );
  }

  #send(poll: NextPoll, nextOffset: number): void {
    const { clientId, consumerKey, generation, format } = poll.query;
    const { count, maxBytes, minCount } = poll.bounds;
    const waitMs = poll.bounds.waitMs > 0 ? Math.max(1, Math.ceil(poll.dueAtMs - performance.now())) : 0;
    const value = Math.min(nextOffset, this.#takeDoubt(consumerKey) ?? Infinity);
    const goesBack = value < nextOffset;
    const query: PollQuery = goesBack
      ? { clientId, consumerKey, strategy: 'offset', value, autoCommit: true, generation, format }
      : poll.query;
    const listener: Listener<PolledMessages> = {
      succeed: (messages) => {
        if (goesBack && messages.count === 0) this.#doubt(consumerKey, Math.max(value, messages.nextOffset));
        this.#succeed(poll, messages);
      },
      fail: (error) => {
        const isLost = error instanceof BrokerError && error.code === 'outcomeUnknown';
        poll.errand = undefined;
        if (isLost) poll.setback = error;
        if (isLost || goesBack) this.#doubt(consumerKey, value);
        if (isLost && !poll.isCancelled && poll.tryCount < MAX_TRIES) this.#try(poll);
        else this.#fail(poll, error);
      },
    };
    poll.errand = new PollErrand(
      this.#host,
      query,
      { count, maxBytes, minCount, waitMs },
      listener,
      poll.mayExceed,
    );
    this.#host.courier.submit(poll.errand);
  }

  #doubt(consumerKey: number, offset: number | undefined): void {
    if (offset === undefined) return;
    this.#doubts.set(consumerKey, {
      offset: Math.min(offset, this.#takeDoubt(consumerKey) ?? Infinity),
      untilMs: performance.now() + DOUBT_MS,
    });
  }

  #takeDoubt(consumerKey: number): number | undefined {
    const doubt = this.#doubts.get(consumerKey);
    this.#doubts.delete(consumerKey);
    return doubt && performance.now() < doubt.untilMs ? doubt.offset : undefined;
  }

  #succeed(poll: NextPoll, messages: PolledMessages): void {
    if (this.#unanswered.delete(poll)) poll.listener.succeed(messages);
  }

  /** A refusal says that nothing was done, which an earlier try may belie. */
  #fail(poll: NextPoll, error: unknown): void {
    if (this.#unanswered.delete(poll)) poll.listener.fail(poll.setback ?? error);
  }
}
