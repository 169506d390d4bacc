import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../base/errors.js';
import { Serial } from '../base/serial.js';
import type { Catalog } from '../core/catalog/catalog.js';
import type { NodeCalls } from '../core/cluster.js';
import { BrokerError } from '../protocol/errors.js';
import type { NodeId } from '../shards/roles.js';
import type { Etcd } from './etcd/etcd.js';
import type { AppliedLog } from './log/applied-log.js';
import { post } from './log/board.js';
import type { ClusterLog } from './log/cluster-log.js';
import type { StoredNode } from './state/changes.js';
import type { ClusterState } from './state/cluster-state.js';

const CALL = 'log.confirm';
/** How long a link has before the question also goes through etcd. */
const LINK_MS = 500;
const CHECK_MS = 50;

export interface ConfirmationsParts {
  readonly selfId: NodeId;
  readonly etcd: Etcd;
  readonly log: ClusterLog;
  readonly applied: AppliedLog;
  readonly state: ClusterState;
  readonly catalog: Catalog;
  readonly calls: NodeCalls;
  /** Longer than it takes to give a silent node up. */
  readonly timeoutMs: number;
  lease(): string | undefined;
}

/** Learns that entries hold on every node that is up: over the links, or through etcd where a link is broken. */
export class Confirmations {
  readonly #parts: ConfirmationsParts;
  readonly #posts = new Serial();
  #askedNumber = 0;

  constructor(parts: ConfirmationsParts) {
    this.#parts = parts;
    const { calls, log, applied, catalog } = parts;
    calls.handle<number>(CALL, async (number) => {
      if (applied.number < number) await log.read();
      const reached = applied.number;
      await catalog.settled();
      return reached;
    });
    log.onRead(() => this.#answerBoard());
  }

  /** Of all that this node has applied. */
  async confirm(): Promise<void> {
    const { state, applied, selfId } = this.#parts;
    const { number } = applied;
    const others = [...state.nodes.values()].filter(({ id }) => id !== selfId && !state.isDown(id));
    await Promise.all(others.map((node) => this.#confirmOn(node, number)));
  }

  async #confirmOn({ id, name, incarnation }: StoredNode, number: number): Promise<void> {
    const { calls, state, log, timeoutMs } = this.#parts;
    const startMs = performance.now();
    const call = new AbortController();
    let [isConfirmed, hasLinkFailed] = [false, false];
    const answered = calls
      .call<number>(id, CALL, number, call.signal)
      .catch(() => 0)
      .then((reached) => {
        isConfirmed = reached >= number;
        hasLinkFailed = !isConfirmed;
      });
    // One that joins after this entry has applied it.
    const isGone = () => state.isDown(id) || state.nodes.get(id)?.incarnation !== incarnation;
    try {
      for (;;) {
        await (hasLinkFailed ? sleep(CHECK_MS) : Promise.race([answered, sleep(CHECK_MS)]));
        if (isConfirmed || isGone() || (log.board.get(`confirmed/${id}`) ?? 0) >= number) return;
        const waitedMs = performance.now() - startMs;
        if (waitedMs > timeoutMs)
          throw new BrokerError(
            'outcomeUnknown',
            `The change is made, but the node "${name}" has not said that it holds there.`,
          );
        if (hasLinkFailed || waitedMs > LINK_MS) this.#ask(number);
      }
    } finally {
      if (!isConfirmed) call.abort();
    }
  }

  #ask(number: number): void {
    if (number <= this.#askedNumber || !this.#posts.isIdle) return;
    this.#post('asked').then((posted) => {
      this.#askedNumber = posted;
    }, ignore);
  }

  #answerBoard(): void {
    const { log, selfId } = this.#parts;
    const asked = Math.max(0, ...log.board.all('asked').values());
    const isDue = !log.problem && asked > (log.board.get(`confirmed/${selfId}`) ?? 0);
    if (isDue && this.#posts.isIdle) this.#post('confirmed').catch(ignore);
  }

  #post(what: 'asked' | 'confirmed'): Promise<number> {
    const { etcd, applied, catalog, selfId, lease } = this.#parts;
    return this.#posts.run(async () => {
      const { number } = applied;
      await catalog.settled();
      await etcd.write([], [post(`${what}/${selfId}`, number, lease())]);
      return number;
    });
  }
}
