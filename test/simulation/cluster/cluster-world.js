import { isAwaited, quorumOf } from '../../../dist/cluster/state/layout.js';
import { drainNode, removeNode } from '../../../dist/cluster/state/membership.js';
import { Random } from '../random.js';
import { Cluster } from './cluster.js';

export const FAULTS_FOR_EACH_SEED = 100;
const MAX_NODES = 6;

function somePartition(random, packs) {
  const kind = random.pick(['plain', 'plain', 'plain', 'purged', 'capped', 'expiring', 'compacted']);
  return {
    segmentBytes: random.pick([500, 2000, 200_000]),
    persistMessages: random.chance(0.5),
    compress: packs && random.chance(0.5),
    deduplicate: kind === 'plain' && random.chance(0.2),
    isPurged: kind === 'purged',
    isCapped: kind === 'capped',
    ...(kind === 'expiring' && { expiryMs: 8000 }),
    ...(kind === 'compacted' && {
      compaction: { minAgeMs: 0, tombstoneMs: random.pick([0, 86_400_000]), deletes: false },
    }),
  };
}

/** Three to five nodes meet faults that overlap, while clients go to any node that believes it leads. */
export class ClusterWorld extends Cluster {
  /** What ends each fault that lasts. */
  #remedies = new Set();
  /** The one node whose disk is gone and not made up for. A second would be more than two copies can promise. */
  #lostDisk;
  /** Of clients, between two faults. */
  #maxActs;

  constructor(seed, { packs = false, maxActs, ...options } = {}) {
    const random = new Random(seed);
    const nodeCount = random.pick([3, 3, 3, 3, 4, 5]);
    super({
      ...options,
      random,
      nodeCount,
      copyCount: nodeCount === 5 ? random.pick([3, 5]) : 3,
      racks: random.pick([[], ['a', 'b', 'c', 'a', 'b']]),
      partitions: Array.from({ length: random.pick([1, 1, 2]) }, () => somePartition(random, packs)),
      keys: packs ? [Buffer.alloc(32, 1)] : [],
    });
    this.#maxActs = maxActs;
  }

  /** Throws the first broken promise. */
  async run() {
    const { random, site, counts } = this;
    const maxActs = this.#maxActs ?? random.pick([2, 2, 3, 10]);
    for (const node of this.nodes) node.boot();
    await site.runFor(200);
    while (counts.faults < FAULTS_FOR_EACH_SEED) {
      for (let left = 1 + random.below(maxActs); left > 0; left--) {
        this.#act();
        await site.runFor(random.pick([0.1, 0.3, 1, 5]) * random.fraction());
      }
      const kind = this.#trouble(random.pick(this.members));
      if (kind) for (const name of ['faults', kind]) counts[name] = (counts[name] ?? 0) + 1;
      if (random.chance(0.3)) this.#act();
      // The next often comes just as the cluster answers this one.
      const untilEntry = random.chance(0.25) ? this.etcd.entries.length + 1 + random.below(2) : Infinity;
      await site.runUntil(
        () => this.etcd.entries.length >= untilEntry,
        random.pick([1, 10, 100, 300, 1000, 3000]) * random.fraction(),
      );
    }
    for (const remedy of this.#remedies) remedy();
    await this.check();
    return counts;
  }

  /** A new leader is written to at once, so that logs part. */
  assigned(life, changes) {
    const { random, site, counts } = this;
    for (const { partition, role } of changes) {
      const isNew = role.kind === 'leader' && role.epoch > (life.writtenEpoch ?? 0);
      if (!isNew || counts.faults >= FAULTS_FOR_EACH_SEED) continue;
      life.writtenEpoch = role.epoch;
      const send = () =>
        life.node.life === life && life.node.isRunning && this.clients[partition.partitionId].send(life);
      site.outside.setTimeout(send, 10 * random.fraction());
    }
  }

  #act() {
    const { random } = this;
    const index = random.below(this.histories.length);
    const running = this.nodes.filter((node) => node.isRunning && node.life.agent).map(({ life }) => life);
    const leading = running.filter(({ roles }) => roles[index]?.kind === 'leader');
    const life = random.pick(random.chance(0.03) ? running : leading);
    if (life) this.clients[index].act(life);
  }

  /** Calls `end` after a time that is as often below the time-outs as above. */
  #later(end, durationMs = this.random.pick([20, 200, 1000, 3000, 8000])) {
    const { random, site } = this;
    const remedy = () => this.#remedies.delete(remedy) && end();
    this.#remedies.add(remedy);
    site.outside.setTimeout(remedy, durationMs * (0.3 + random.fraction()));
  }

  #bootLater(node) {
    this.#later(() => this.members.includes(node) && node.boot());
  }

  #setFor(target, name, value, usual, durationMs) {
    const set = (to) => {
      this.trace?.(`${name} of ${target.id ?? 'etcd'} is ${to}`);
      target[name] = to;
      this.review();
    };
    set(value);
    this.#later(() => set(usual), durationMs);
  }

  #blockFor(pairs, change = { isBlocked: true }, durationMs = undefined) {
    const set = (to) => {
      this.trace?.(`ways ${pairs.map(([a, b]) => `${a.id}>${b.id}`)}: ${JSON.stringify(to)}`);
      for (const [from, node] of pairs) Object.assign(this.network.way(from, node), to);
      this.review();
    };
    set(change);
    this.#later(() => set({ isBlocked: false, delayMs: 0 }), durationMs);
  }

  /** Returns the kind of fault, or nothing if the one that it chose cannot happen now. */
  #trouble(someNode) {
    const { random } = this;
    const node = (random.chance(0.4) && this.leaderOf(random.below(this.histories.length))) || someNode;
    const others = this.members.filter((other) => other !== node);
    const roll = random.below(100);
    if (roll < 42) return this.#troubleLinks(node, others);
    if (roll < 56) return this.#troubleEtcd(node);
    if (roll < 59) return this.#operate(node);
    if (!node.isRunning) return undefined;
    if (roll < 69) {
      node.setPaused(true);
      this.#later(() => node.setPaused(false));
      return 'pauses';
    }
    if (roll < 74) return this.#troubleDisk(node);
    return this.#endProcess(node);
  }

  #troubleDisk(node) {
    const { random } = this;
    const { life } = node;
    const { disk } = life;
    if (life.hasBadDisk) return undefined;
    life.hasBadDisk = true;
    const roll = random.below(3);
    const release = roll === 0 ? disk.holdUp('fdatasync') : undefined;
    this.trace?.(`the disk of ${node.id} ${['stalls', 'fails', 'is full'][roll]}`);
    if (roll === 1) disk.faultChance = 0.1;
    if (roll === 2) {
      disk.freeBytes = random.below(300);
      for (const history of this.histories)
        history.mayForgetProducers = history.hasRetention || history.isPurged;
    }
    this.#later(() => {
      Object.assign(disk, { faultChance: 0, freeBytes: Infinity });
      life.hasBadDisk = false;
      release?.();
      // A failed sync, and a partition that could not open, need a restart.
      if (disk.faultCount === 0 || node.life !== life) return;
      node.cutPower();
      node.boot();
    });
    return 'disks';
  }

  #troubleLinks(node, others) {
    const { random } = this;
    const some = random.chance(0.4) ? others : [random.pick(others)];
    const outward = some.map((other) => [node, other]);
    const inward = some.map((other) => [other, node]);
    const roll = random.below(6);
    if (roll === 5) this.#depose(node, others);
    else if (roll === 0) this.#blockFor([...outward, ...inward]);
    else if (roll < 3) this.#blockFor(random.pick([outward, inward]));
    else if (roll === 3) this.#blockFor(random.pick([outward, inward]), { delayMs: random.pick([20, 800]) });
    else {
      const end = node.isRunning && node.life.links.ends.get(some[0].id);
      if (!end) return undefined;
      end.close();
    }
    return 'links';
  }

  /** It has writes that nobody else gets, loses its links, and may be the last to hear who leads. */
  #depose(node, others) {
    const { random } = this;
    this.#blockFor(
      others.map((other) => [node, other]),
      { isBlocked: true },
      random.pick([100, 100, 3000]),
    );
    if (random.chance(0.7)) this.#setFor(node, 'isCutFromEtcd', true, false, 1500);
    if (!node.isRunning || !node.life.agent) return;
    for (const clients of this.clients) clients.send(node.life);
    const { links } = node.life;
    this.site.outside.setTimeout(() => {
      for (const { other } of links.ends.values())
        if (other.life.node.isRunning && other.life.node.life === other.life) other.close();
    }, 2);
  }

  #troubleEtcd(node) {
    const { random } = this;
    const roll = random.below(7);
    if (roll === 0) this.#setFor(this.etcd, 'isDown', true, false);
    else if (roll < 3) this.#setFor(node, 'isCutFromEtcd', true, false);
    else if (roll < 5) this.#setFor(node, 'watchDelayMs', random.pick([300, 4000]), 0);
    else this.#setFor(node, 'writeDelayMs', random.pick([300, 1500, 5000]), 0);
    return 'etcd';
  }

  #endProcess(node) {
    const { random } = this;
    const end = (how) => {
      const endNow = () => {
        node[how]();
        this.#bootLater(node);
      };
      if (random.chance(0.3)) node.dieAfter(random.below(6), endNow);
      else endNow();
    };
    const roll = random.below(100);
    if (roll < 35) {
      end('kill');
      return 'kills';
    }
    if (roll < 68) {
      end('cutPower');
      return 'cuts';
    }
    if (roll < 73) {
      for (const member of this.members) {
        member.cutPower();
        this.#bootLater(member);
      }
      return 'blackouts';
    }
    if (roll < 85) {
      if (!node.life.agent || node.life.isStopping) return undefined;
      node.stop().then(
        () => this.#bootLater(node),
        (error) => this.site.found(error),
      );
      return 'stops';
    }
    if (!this.#mayLoseDisk(node)) return undefined;
    node.wipe();
    this.#bootLater(node);
    return 'wipes';
  }

  #mayLoseDisk(node) {
    const isMadeUp = this.histories.every(({ index }) => {
      const layout = this.layoutOf(index);
      return layout.copies.filter(isAwaited).length >= Math.max(2, quorumOf(layout));
    });
    const isPending = this.#lostDisk?.start === 'wiped' && this.members.includes(this.#lostDisk);
    if (!isMadeUp || isPending) return false;
    this.#lostDisk = node;
    return true;
  }

  /** What an operator does is no fault, so it is not counted. */
  #operate(node) {
    const { random, etcd, members } = this;
    const { state } = etcd;
    const roll = random.below(5);
    if (etcd.isDown) return;
    if (roll < 2) this.setCopyCount(random.pick([2, 3, 3, 3, 4, 5]));
    else if (roll === 2) {
      etcd.append(drainNode(state, node.id, true));
      this.#later(() => this.members.includes(node) && etcd.append(drainNode(state, node.id, false)));
    } else if (roll === 3 && members.length < 5 && this.nodes.length < MAX_NODES)
      this.addNode(random.pick(['a', undefined])).boot();
    else if (members.length > 3 && this.#mayLoseDisk(node)) {
      node.wipe();
      etcd.append([{ type: 'status', id: node.id, status: 'down' }]);
      etcd.append(removeNode(state, node.id, false));
    }
  }
}
