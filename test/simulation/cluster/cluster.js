import assert from 'node:assert';
import { isTrusted, NOBODY, preferredLeaderOf } from '../../../dist/cluster/state/layout.js';
import { planMoves } from '../../../dist/cluster/state/moves.js';
import { placeTopic } from '../../../dist/cluster/state/placement.js';
import { Arena } from '../shards/batches.js';
import { Clients, readWhole } from './clients.js';
import { Etcd } from './etcd.js';
import { History } from './history.js';
import { Network } from './network.js';
import { Node } from './node.js';
import { Site } from './site.js';

export const TOPIC = { streamId: 0, topicId: 0 };
/** Simulated time. It is far longer than anything takes that is not stuck. */
export const PATIENCE_MS = 90_000;
const SETTINGS = {
  segmentBytes: 2000,
  persistMessages: false,
  expiryMs: Infinity,
  deduplicate: false,
  compress: false,
};

/**
 * Nodes of the real shards and the real agent, with one topic, over a simulated log and network.
 *
 * `hooks` let a test break a part:
 * - `assign(changes, life)` returns the roles that a node's shards get;
 * - `startOf(node)` returns what a node says of its files as it joins;
 * - `Replication` takes the place of the shards' `ShardReplication`.
 */
export class Cluster {
  counts = { faults: 0, messages: 0, acknowledged: 0, producers: 0, elections: 0 };
  arena = new Arena();
  nodes = [];

  /** Each of `partitions` is its settings, with `isCapped` and `isPurged`. */
  constructor({
    random,
    partitions,
    nodeCount = 3,
    copyCount = 3,
    racks = [],
    keys = [],
    hooks = {},
    trace,
    tracesDisk,
  }) {
    Object.assign(this, { random, keys, hooks, tracesDisk });
    this.site = new Site(random);
    this.trace = trace && ((line) => trace(`${this.site.nowMs.toFixed(1).padStart(9)} ${line}`));
    this.etcd = new Etcd(this);
    this.network = new Network(this);
    this.histories = partitions.map(({ isCapped, isPurged, ...own }, partitionId) => {
      const settings = { ...SETTINGS, persistOffsets: own.persistMessages ?? false, ...own };
      this.trace?.(`partition ${partitionId} has ${JSON.stringify({ ...settings, isCapped, isPurged })}`);
      return new History({ ...TOPIC, partitionId, incarnation: 1, settings }, { isCapped, isPurged });
    });
    this.clients = this.histories.map((history) => new Clients(this, history));
    while (this.nodes.length < nodeCount) this.addNode(racks[this.nodes.length]);
    this.etcd.state.onChange(() => this.#noteLayouts());
    this.setCopyCount(copyCount);
  }

  /** Those that have not been removed. */
  get members() {
    return this.nodes.filter(({ id }) => this.etcd.state.nodes.has(id));
  }

  addNode(rack) {
    const node = new Node(this, this.nodes.length, rack);
    this.nodes.push(node);
    return node;
  }

  setCopyCount(copyCount) {
    this.etcd.append(placeTopic(this.etcd.state, TOPIC, this.histories.length, copyCount));
  }

  layoutOf(index = 0) {
    return this.etcd.state.topic(TOPIC).partitions[index].layout;
  }

  /** As the log has it. */
  leaderOf(index = 0) {
    return this.nodes[this.layoutOf(index).leader - 1];
  }

  /** Call it after any change to who runs and who reaches whom. */
  review() {
    this.network.review();
    this.etcd.review();
  }

  /** `change` is of the ways from `from` to each of `to`. */
  setWays(from, to, change) {
    for (const node of to) Object.assign(this.network.way(from, node), change);
    this.review();
  }

  async until(what, isDone, limitMs = PATIENCE_MS) {
    const hasCome = await this.site.runUntil(isDone, limitMs);
    for (const { life } of this.nodes) life?.process.throwFinding();
    if (!hasCome)
      assert.fail(`it never happens that ${what}: ${JSON.stringify(this.etcd.state.snapshot().layouts)}`);
  }

  async finish(what, work) {
    let outcome;
    Promise.allSettled([work]).then(([settled]) => {
      outcome = settled;
    });
    await this.until(what, () => outcome !== undefined);
    return work;
  }

  /** Ends every fault, starts every node, and waits until all copies are in sync and where they should be. */
  async heal() {
    this.etcd.isDown = false;
    this.network.heal();
    for (const node of this.members) {
      Object.assign(node, { isCutFromEtcd: false, watchDelayMs: 0, writeDelayMs: 0 });
      if (node.life) node.life.disk.callsLeft = Infinity;
      node.setPaused(false);
    }
    await this.until(
      'the nodes that were stopping have',
      () => !this.nodes.some(({ life }) => life?.isStopping),
    );
    for (const node of this.members) node.boot();
    let calm = { entry: -1 };
    await this.until('every copy is in sync', () => {
      const { state } = this.etcd;
      if (calm.entry !== state.entry) calm = { entry: state.entry, isCalm: this.#isCalm() };
      return (
        calm.isCalm &&
        this.members.every(
          ({ life }) =>
            life.agent &&
            life.log.state.entry === state.entry &&
            life.incarnation === state.nodes.get(life.node.id).incarnation,
        )
      );
    });
  }

  /** Sends until the producer has nothing left that is unacknowledged. */
  async produce(index = 0) {
    const clients = this.clients[index];
    const endMs = this.site.nowMs + PATIENCE_MS;
    let isSent = false;
    while (!isSent || clients.unacknowledgedCount > 0) {
      assert(this.site.nowMs < endMs, `partition ${index} never takes a send again`);
      const node = this.leaderOf(index);
      const outcomes = node?.isRunning
        ? await this.finish('a send is answered', clients.produce(node.life, isSent))
        : [];
      const isDone = outcomes.length > 0 && outcomes.every((outcome) => typeof outcome !== 'string');
      isSent ||= isDone;
      if (!isDone) await this.site.runFor(20);
    }
  }

  /** Heals it, and checks that it is live and that every copy keeps every promise. It is of no use afterwards. */
  async check() {
    await this.heal();
    for (const index of this.histories.keys()) await this.produce(index);
    const unanswered = () => this.members.flatMap(({ life }) => [...life.calls]);
    await this.site.runUntil(() => unanswered().length === 0, PATIENCE_MS);
    assert.deepEqual(
      unanswered().map(({ call }) => call),
      [],
      'a call is never answered',
    );
    await this.heal();
    // For the followers to hear what is committed.
    await this.site.runFor(50);
    for (const { life } of this.members) life.agent.stop();
    for (const history of this.histories) await this.#checkCopies(history);
  }

  /** Each copy is made to lead alone, so that it can be read. */
  async #checkCopies(history) {
    const { index, spec } = history;
    const { epoch, copies } = this.layoutOf(index);
    const role = { kind: 'leader', epoch: epoch + 1, followers: [], minCopies: 1 };
    const lives = copies.map(({ node }) => this.nodes[node - 1].life);
    for (const life of lives) life.replication.assign([{ partition: spec, role }]);
    const found = await this.finish(
      'every copy is read',
      Promise.all(lives.map((life) => readWhole(life.process.partitions[index]))),
    );
    const from = history.hasRetention ? Math.max(...found.map(({ firstOffset }) => firstOffset)) : 0;
    const essenceOf = ({ messages, storedOffset, nextOffset }) => {
      const kept = history.isCompacted ? tableOf(messages) : messages.filter(({ offset }) => offset >= from);
      return JSON.stringify({
        storedOffset,
        nextOffset,
        messages: kept.map(({ offset, serial }) => `${offset}:${serial}`),
      });
    };
    for (const [at, copy] of found.entries()) {
      this.trace?.(`node ${copies[at].node} partition ${index} holds ${essenceOf(copy)}`);
      history.checkCopy(copy);
      if ((copy.storedOffset ?? -1) + 1 < history.commit.at(Infinity)) history.fail('lost: a commit');
      if (essenceOf(copy) !== essenceOf(found[0]))
        history.fail(`the copies on nodes ${copies[0].node} and ${copies[at].node} differ`);
    }
  }

  #isCalm() {
    const { state } = this.etcd;
    const isSettled = ({ layout }) => {
      const preferred = state.nodes.get(preferredLeaderOf(layout));
      const isLed = layout.leader === preferred.id || (layout.leader !== NOBODY && preferred.isDraining);
      return isLed && layout.leaving === NOBODY && layout.copies.every(isTrusted);
    };
    return (
      this.members.every(({ id }) => state.isUp(id)) &&
      [...state.partitions()].every(isSettled) &&
      planMoves(state, 1).length === 0
    );
  }

  #noteLayouts() {
    const isWhole = (id) => this.nodes[id - 1].start === 'clean';
    const epochs = this.histories.map((history) => {
      const layout = this.layoutOf(history.index);
      history.laidOut(layout, isWhole);
      return layout.epoch - 1;
    });
    this.counts.elections = epochs.reduce((sum, count) => sum + count);
  }
}

function tableOf(messages) {
  const newest = new Map(messages.map((message) => [message.key, message]));
  return messages.filter((message) => newest.get(message.key) === message && !message.isTombstone);
}
