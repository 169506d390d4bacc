import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, messageOf } from '../base/errors.js';
import type { Logger } from '../base/logger.js';
import { Serial } from '../base/serial.js';
import { ConfigError } from '../config/config-error.js';
import type { Etcd } from './etcd/etcd.js';
import { type Claim, isPosted, post } from './log/board.js';
import type { ClusterLog } from './log/cluster-log.js';
import type { ClusterChange, StoredNode } from './state/changes.js';
import type { ClusterState } from './state/cluster-state.js';
import { setNodeStatus } from './state/membership.js';

/** etcd ends a lease about half a second late, and later still after an election. */
const EXPIRY_MARGIN_MS = 2000;
const RETRY_MS = 250;

export interface PresenceParts {
  readonly etcd: Etcd;
  readonly log: ClusterLog;
  readonly state: ClusterState;
  readonly leaseMs: number;
  readonly logger: Logger;
}

/** Holds this node's name under a lease, and records in the log that a node is down when its claim has gone. */
export class Presence {
  readonly #parts: PresenceParts;
  readonly #ended = new AbortController();
  readonly #reviews = new Serial();
  #lease: string | undefined;
  #own: { readonly name: string; readonly claim: Claim } | undefined;
  #self: StoredNode | undefined;
  /** Until then a missing claim may mean only that its node, like this one, could not reach etcd. */
  #graceUntilMs = 0;
  #isLeaving = false;

  constructor(parts: PresenceParts) {
    this.#parts = parts;
  }

  get lease(): string | undefined {
    return this.#lease;
  }

  /** Waits for the lease of any other process that had the name, and refuses if that one goes on. */
  async claim(name: string, traits: Omit<Claim, 'run' | 'incarnation'>): Promise<void> {
    const { etcd, log, state, leaseMs, logger } = this.#parts;
    const run = randomUUID();
    const giveUpAtMs = performance.now() + leaseMs + EXPIRY_MARGIN_MS;
    for (let hasWaited = false; ; hasWaited = true) {
      await log.catchUp();
      const held = log.board.get(`claims/${name}`);
      if (held === undefined || held.place === traits.place) {
        const known = [...state.nodes.values()].find((node) => node.name === name);
        const claim = { run, incarnation: (known?.incarnation ?? 0) + 1, ...traits };
        try {
          this.#lease = await etcd.grantLease(leaseMs);
          const writes = [post(`claims/${name}`, claim, this.#lease)];
          if (await etcd.write([isPosted(`claims/${name}`, held)], writes)) {
            this.#own = { name, claim };
            return void this.#renew();
          }
        } catch (error) {
          if (performance.now() > giveUpAtMs)
            throw new ConfigError(`Cannot write to etcd: ${messageOf(error)}`);
        }
      } else if (performance.now() > giveUpAtMs) {
        throw new ConfigError(
          `The node "${name}" is running elsewhere. Each node needs its own cluster.node_name and its own directory, which must not be a copy of another's.`,
        );
      } else if (!hasWaited)
        logger.info(`Waiting for the lease of the last process that was the node "${name}".`);
      await sleep(RETRY_MS);
    }
  }

  /** From now on it gives other nodes up, and takes back that this one is down. */
  joined(self: StoredNode): void {
    const { log, leaseMs } = this.#parts;
    this.#self = self;
    log.onRead(() => {
      if (log.problem) this.#graceUntilMs = performance.now() + leaseMs;
      else if (this.#reviews.isIdle && this.#nextChange().length > 0)
        void this.#reviews.run(() => this.#review());
    });
    void log.read();
  }

  /** Records that this node is down, and frees its name. Without etcd, the lease's end does both. */
  async leave(): Promise<void> {
    const { etcd, log, state } = this.#parts;
    const self = this.#self;
    this.#isLeaving = true;
    if (self && !log.problem)
      await log.write(() => setNodeStatus(state, self.id, self.incarnation, 'down')).catch(ignore);
    this.#ended.abort();
    if (this.#lease && !log.problem) await etcd.revokeLease(this.#lease).catch(ignore);
  }

  async #review(): Promise<void> {
    const { log, logger } = this.#parts;
    try {
      while (this.#nextChange().length > 0) await log.write(() => this.#nextChange());
    } catch (error) {
      logger.debug(`A node's status must wait: ${messageOf(error)}`);
    }
  }

  /** For one node at a time, as each change deals the keys anew. */
  #nextChange(): ClusterChange[] {
    const { log, state } = this.#parts;
    const self = this.#self;
    if (self === undefined || this.#isLeaving) return [];
    const isClaimed = ({ name, incarnation }: StoredNode) =>
      log.board.get(`claims/${name}`)?.incarnation === incarnation;
    // A node that has lost its own lease is no judge of others.
    if (!isClaimed(self)) return [];
    if (state.isDown(self.id)) return setNodeStatus(state, self.id, self.incarnation, 'up');
    if (performance.now() < this.#graceUntilMs) return [];
    const gone = [...state.nodes.values()].find((node) => node.status !== 'down' && !isClaimed(node));
    return gone ? setNodeStatus(state, gone.id, gone.incarnation, 'down') : [];
  }

  async #renew(): Promise<void> {
    const { signal } = this.#ended;
    for (let isHeld = true; ; ) {
      await sleep(isHeld ? this.#parts.leaseMs / 5 : RETRY_MS, undefined, { signal }).catch(ignore);
      if (signal.aborted) return;
      isHeld = await this.#hold().catch(() => false);
    }
  }

  async #hold(): Promise<boolean> {
    const { etcd, log, leaseMs } = this.#parts;
    const { name, claim } = this.#own as { name: string; claim: Claim };
    const held = () => log.board.get(`claims/${name}`);
    if (this.#lease && (await etcd.renewLease(this.#lease))) {
      if (held()?.run === claim.run) return true;
    } else {
      this.#graceUntilMs = performance.now() + leaseMs;
      this.#lease = await etcd.grantLease(leaseMs);
    }
    await log.read();
    // A restored etcd may hold an earlier claim. A later one belongs to this node's successor.
    if (
      log.problem ||
      (held() && held()?.run !== claim.run && (held() as Claim).incarnation >= claim.incarnation)
    )
      return false;
    return etcd.write([isPosted(`claims/${name}`, held())], [post(`claims/${name}`, claim, this.#lease)]);
  }
}
