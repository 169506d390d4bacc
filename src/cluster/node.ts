import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Address } from '../config/address.js';
import { ConfigError } from '../config/config-error.js';
import type { Catalog } from '../core/catalog/catalog.js';
import type { NodeCalls } from '../core/cluster.js';
import { ROOT_ID } from '../core/users/root.js';
import { CLUSTER_DIRECTORY } from '../log/data-directory.js';
import type { FormatGate } from '../log/format-gate.js';
import { BrokerError } from '../protocol/errors.js';
import { authoritiesOf, secretCheckOf } from './admission.js';
import type { Listening } from './advertised.js';
import { catalogOrder } from './catalog-order.js';
import { Confirmations } from './confirmations.js';
import type { Enrolment } from './enrolment.js';
import { AppliedLog, HistoryLost } from './log/applied-log.js';
import { isPosted, post } from './log/board.js';
import { ClusterLog } from './log/cluster-log.js';
import { LogCopy } from './log/log-copy.js';
import { relayLog } from './log/relay.js';
import { watchBoard } from './log/watch.js';
import { type Member, placeOf, startOf, writeMember } from './member-file.js';
import { logNodeChanges } from './node-changes.js';
import { Presence } from './presence.js';
import { isDisowned, Restoration } from './seeding.js';
import type { ClusterChange, Start, StoredNode } from './state/changes.js';
import { ClusterState } from './state/cluster-state.js';
import { joinNode } from './state/membership.js';

/** This process as a node: it follows the cluster's log with its catalog and state, holds its name, joins and leaves. */
export class LocalNode {
  readonly state = new ClusterState();
  readonly catalog: Catalog;
  readonly applied: AppliedLog;
  readonly log: ClusterLog;
  /** As it joined. */
  self: StoredNode | undefined;
  readonly #enrolment: Enrolment;
  readonly #presence: Presence;
  readonly #restoration: Restoration;
  readonly #following = new AbortController();
  readonly #onFault: (error: Error) => void;
  #member: Member;
  #leaving: Promise<void> | undefined;
  #confirmations: Confirmations | undefined;

  /** Resolves once it has caught up and holds its name. The directory must be locked. */
  static async open(
    enrolment: Enrolment,
    format: FormatGate,
    onFault: (error: Error) => void,
  ): Promise<LocalNode> {
    const member = await enrolment.enrol(format);
    const { copy, sealed } = await LogCopy.open(
      join(enrolment.root, CLUSTER_DIRECTORY),
      enrolment.options.logger,
    );
    let node: LocalNode | undefined;
    try {
      node = new LocalNode(enrolment, member, await enrolment.openCatalog(format), copy, onFault);
      await node.applied.replay(sealed);
      await node.#start();
      return node;
    } catch (error) {
      await (node ? node.leave() : copy.close());
      throw error;
    }
  }

  private constructor(
    enrolment: Enrolment,
    member: Member,
    catalog: Catalog,
    copy: LogCopy,
    onFault: (error: Error) => void,
  ) {
    const { etcd, stored } = enrolment;
    const { config, settings, keyring, logger } = enrolment.options;
    const { clusterId } = member;
    const { state } = this;
    const applied = new AppliedLog({ catalog, state, copy, keyring });
    const patienceMs = (settings.leaseMs * 3) / 5;
    const log = new ClusterLog({
      clusterId,
      stored,
      applied,
      keyring,
      logger,
      patienceMs,
      onFault,
      isDisowned: (board) => isDisowned(board, clusterId, state),
    });
    this.#enrolment = enrolment;
    this.#member = member;
    this.#onFault = onFault;
    this.catalog = catalog;
    this.applied = applied;
    this.log = log;
    this.#presence = new Presence({ etcd, log, state, leaseMs: settings.leaseMs, logger });
    this.#restoration = new Restoration({
      ...{ clusterId, settings, keyring, logger, etcd, stored, log, applied, state },
      selfId: () => this.#member.node?.id,
      lostNodes: config.values.cluster.lost_nodes,
    });
    catalog.order = catalogOrder(log, catalog.state, state, () => this.#confirmations?.confirm());
  }

  get name(): string {
    return this.#enrolment.name;
  }

  get clusterId(): string {
    return this.#member.clusterId;
  }

  /** Call it once its partitions are open, as it may be given them to lead. `address` is where it listens for nodes. */
  async join(address: Address, calls: NodeCalls): Promise<StoredNode> {
    const { log, applied, state, catalog } = this;
    const { root, etcd, options } = this.#enrolment;
    const { leaseMs } = options.settings;
    const profile = this.#enrolment.profile(address);
    let joined: { node: StoredNode; start: Start } | undefined;
    await this.#writeToStart(() => {
      const known = this.#known();
      // A try whose outcome was unknown has landed.
      if (joined && known?.incarnation === joined.node.incarnation) return [];
      const start = known ? startOf(root, this.#member, known) : 'clean';
      const { node, changes } = joinNode(state, known?.id, profile, start);
      joined = { node, start };
      return changes;
    });
    const { node: self, start } = joined as NonNullable<typeof joined>;
    const { id, name, incarnation } = self;
    this.self = self;
    this.#presence.joined(self);
    const member = {
      clusterId: this.clusterId,
      clusterName: options.settings.name,
      node: { id, name, incarnation },
    };
    // Before any partition is given a role, so that the mark of a clean stop is gone before they change.
    await writeMember(root, member, true);
    this.#member = member;
    relayLog(log, applied, calls);
    this.#confirmations = new Confirmations({
      ...{ etcd, log, applied, state, catalog, calls },
      selfId: id,
      timeoutMs: 3 * leaseMs,
      lease: () => this.#presence.lease,
    });
    state.onChange(({ hasNodes }) => {
      const known = state.nodes.get(id);
      if (!hasNodes || known?.incarnation === incarnation) return;
      this.#onFault(known ? new Error(`Another process has joined as the node "${name}".`) : this.#removed());
    });
    const { ids } = options.keyring;
    // So that nothing in etcd stays in the clear, or under a key that is to be retired.
    if (ids.length > 1 || log.board.get('snapshot')?.keyId !== ids[0]) await log.trim(0);
    options.logger.info(
      { node: id, name, incarnation, start },
      `${this.#enrolment.hasFounded ? 'Founded' : 'Joined'} the cluster "${options.settings.name}".`,
    );
    logNodeChanges(state, id, options.logger);
    return self;
  }

  /** Tells the cluster of ports that were picked, and of listeners that stayed off. */
  async advertise(listening: Listening): Promise<void> {
    const { id, advertised: former } = this.self as StoredNode;
    const advertised = this.#enrolment.advertised(listening);
    if (isDeepStrictEqual(advertised, former)) return;
    await this.#writeToStart(() => (this.state.nodes.has(id) ? [{ type: 'advertise', id, advertised }] : []));
  }

  /** Resolves once all that this node has applied holds on every node that is up. */
  async confirm(): Promise<void> {
    await this.#confirmations?.confirm();
  }

  /** After this nothing more is applied. */
  leave(): Promise<void> {
    this.#leaving ??= this.#leave();
    return this.#leaving;
  }

  async #leave(): Promise<void> {
    await this.#presence.leave();
    this.#following.abort();
    this.#enrolment.close();
    await this.log.close();
    await this.catalog.settled();
    await this.catalog.close();
  }

  /** Call it once every partition is synced and closed. */
  async markCleanStop(): Promise<void> {
    if (this.self && this.#member.node?.incarnation === this.self.incarnation)
      await writeMember(this.#enrolment.root, this.#member);
  }

  async #start(): Promise<void> {
    const { log, catalog } = this;
    const { etcd, root, name, hasFounded, options } = this.#enrolment;
    const { settings, keyring } = options;
    for (const wait = this.#enrolment.waiting(); ; ) {
      await log.read();
      if (log.problem === undefined) break;
      if (log.isClosed) throw log.problem;
      await wait(
        `${log.problem.message}. ${log.problem instanceof HistoryLost ? this.#restoration.advice : ''}`,
      );
    }
    watchBoard(etcd, log, this.#following.signal);
    this.#known();
    await this.#presence.claim(name, {
      place: placeOf(root),
      keyIds: keyring.ids,
      authorities: authoritiesOf(settings),
    });
    await this.applied.renewCopy();
    if (log.board.get('secret') === undefined)
      await etcd.write([isPosted('secret', undefined)], [post('secret', await secretCheckOf(settings))]);
    // The founder makes the root user, or each node that starts with it would log a password of its own.
    const giveUpAtMs = performance.now() + 2 * settings.leaseMs;
    while (!hasFounded && !catalog.state.users.get(ROOT_ID) && performance.now() < giveUpAtMs)
      await sleep(20);
  }

  /** A start bears with etcd for longer than a client's change does. `decide` may be asked again after its entry has landed. */
  async #writeToStart(decide: () => readonly ClusterChange[]): Promise<void> {
    for (const wait = this.#enrolment.waiting(); ; ) {
      try {
        return await this.log.write(decide);
      } catch (error) {
        const isPassing =
          error instanceof BrokerError && ['etcdUnavailable', 'outcomeUnknown'].includes(error.code);
        if (!isPassing || this.log.isClosed) throw error;
        await wait(error.message);
      }
    }
  }

  /** The node whose place this directory has, or takes by its name. */
  #known(): StoredNode | undefined {
    const { node } = this.#member;
    if (node === undefined)
      return [...this.state.nodes.values()].find(({ name }) => name === this.#enrolment.name);
    const known = this.state.nodes.get(node.id);
    if (known === undefined) throw this.#removed();
    return known;
  }

  #removed(): Error {
    const { name, root } = this.#enrolment;
    return new ConfigError(
      `The node "${name}" was removed from the cluster. Empty ${root} to join as a new one.`,
    );
  }
}
