import { copyOn, isTrusted } from '../../../dist/cluster/state/layout.js';
import { Random } from '../random.js';
import { Cluster } from './cluster.js';

/** A cluster for a test that chooses the faults itself. Node 1 leads its first partition. */
export class Scene extends Cluster {
  /** It has one acknowledged batch. */
  static async start(settings = {}, options = {}) {
    const scene = new Scene({ random: new Random(1), partitions: [settings], ...options });
    await scene.heal();
    await scene.produce();
    return scene;
  }

  get history() {
    return this.histories[0];
  }

  get client() {
    return this.clients[0];
  }

  isInSync(node) {
    return isTrusted(copyOn(this.layoutOf(), node.id));
  }

  block(from, ...to) {
    this.setWays(from, to, { isBlocked: true });
  }

  /** From the other nodes, in both directions. */
  isolate(node, isBlocked = true) {
    for (const other of this.nodes) this.setWays(other, other === node ? this.nodes : [node], { isBlocked });
  }

  cutFromEtcd(node) {
    node.isCutFromEtcd = true;
    this.review();
  }

  /** Isolates a follower until it is out of sync and lacks a batch. */
  async leaveBehind(node) {
    this.isolate(node);
    await this.produce();
  }

  /** Returns it once its shards know. */
  async newLeader(...formerLeaders) {
    const leads = () => this.leaderOf()?.life?.ledEpochs[0] === this.layoutOf().epoch;
    await this.until('another node leads', () => leads() && !formerLeaders.includes(this.leaderOf()));
    return this.leaderOf();
  }

  /** What `work` has given after `durationMs`, or `waiting`. */
  async after(durationMs, work) {
    let outcome = 'waiting';
    work.then((value) => {
      outcome = value;
    });
    await this.site.runFor(durationMs);
    return outcome;
  }

  /** The simulated time that `work` takes. */
  async time(work) {
    const startMs = this.site.nowMs;
    await work();
    return this.site.nowMs - startMs;
  }
}
