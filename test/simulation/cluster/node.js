import { Agent } from '../../../dist/cluster/state/agent.js';
import { joinNode, setNodeStatus } from '../../../dist/cluster/state/membership.js';
import { FORMAT_FILE } from '../../../dist/log/format-gate.js';
import { ReplicationLink } from '../../../dist/shards/link/replication-link.js';
import { DEFAULT_REPLICATION_LIMITS } from '../../../dist/shards/replication.js';
import { ShardReplication } from '../../../dist/shards/worker/replication/shard-replication.js';
import { DirectoryNode } from '../medium.js';
import { START_MICROSECONDS } from '../shards/host.js';
import { LIMITS, Process } from '../shards/process.js';
import { SimulatedDisk } from '../simulated-disk.js';
import { LogClient } from './etcd.js';
import { Links } from './network.js';

const STARTS = ['clean', 'restarted', 'rebooted', 'wiped'];
/** By the node's index. */
const memories = [];

function emptyMedium() {
  const medium = new DirectoryNode();
  medium.put(FORMAT_FILE, Buffer.from('3\n'));
  return medium;
}

/** One process of a node: the real shards, their link for replication, and once it has joined the real agent. */
class Life {
  links = new Links();
  agent = undefined;
  incarnation = 0;
  isStopping = false;
  /** By partition: the last role that its shards were given, and the last epoch in which they led. */
  roles = [];
  ledEpochs = [];
  /** What to do about each call that is under way, should the process die. */
  calls = new Set();

  constructor(world, node) {
    const { random, site } = world;
    this.node = node;
    this.disk = new SimulatedDisk(node.medium, random);
    this.disk.trace = world.tracesDisk ? node.trace : undefined;
    this.machine = site.newMachine(this.disk);
    memories[node.index] ??= [];
    const replication = { ...DEFAULT_REPLICATION_LIMITS, windowBytes: random.pick([2000, 1 << 20]) };
    this.process = new Process({
      disk: this.disk,
      random,
      trace: node.trace,
      limits: {
        ...LIMITS,
        keys: world.keys,
        cacheBytes: random.pick([0, 65_536]),
        hasSpareCore: false,
        isCounting: false,
        replication,
      },
      shardCount: random.chance(0.15) ? 2 : 1,
      ringWords: 1024,
      wallClock: (nowMs) => Math.floor(START_MICROSECONDS + (nowMs + node.skewMs) * 1000),
      Replication: world.hooks.Replication ?? ShardReplication,
      machine: this.machine,
      arena: world.arena,
      memories: memories[node.index],
    });
    [this.main] = this.machine.threads;
    this.log = new LogClient(world, node, this.main);
    this.replication = new ReplicationLink(this.process.pool);
    for (const { spec } of world.histories) this.process.open(spec);
  }

  sleep(durationMs) {
    return new Promise((resolve) => this.main.setTimeout(resolve, durationMs));
  }

  /** Until it is known to have landed. */
  async write(decide) {
    while (
      !(await this.log.append(decide).then(
        () => true,
        () => false,
      ))
    )
      await this.sleep(200);
  }
}

/** A machine with its disk, on which one process after another runs. */
export class Node {
  life = undefined;
  medium = emptyMedium();
  isCutFromEtcd = false;
  watchDelayMs = 0;
  writeDelayMs = 0;
  /** The worst that has befallen its files since it last joined. */
  start = 'clean';
  #world;

  /** The log knows it from the first, so that its id is one more than its index. */
  constructor(world, index, rack) {
    this.#world = world;
    this.index = index;
    this.id = index + 1;
    this.skewMs = world.random.pick([0, 0, -3000, 3000]);
    this.trace = world.trace && ((line) => world.trace(`node ${this.id} ${line}`));
    const address = { host: 'localhost', port: this.id };
    this.profile = {
      name: `node-${this.id}`,
      rack,
      address,
      advertised: {},
      identity: `${this.id}`,
      version: '0',
    };
    world.etcd.append(joinNode(world.etcd.state, undefined, this.profile, 'clean').changes);
  }

  get isRunning() {
    return this.life !== undefined && !this.life.machine.isPaused;
  }

  boot() {
    if (this.life) return;
    this.trace?.(`STARTS, ${this.start}`);
    this.life = new Life(this.#world, this);
    this.life.machine.onDeath = () => this.kill();
    this.#join(this.life).catch((error) => this.#world.site.found(error));
    this.#world.review();
  }

  kill() {
    for (const end of this.life?.links.ends.values() ?? []) end.hangUp();
    this.#end('restarted', 'IS KILLED');
  }

  /** `keptShare` is the chance of each write that was not synced to reach the disk. */
  cutPower(keptShare) {
    const { random } = this.#world;
    this.#end('rebooted', 'LOSES POWER');
    this.medium.cut(random, {
      landingChance: keptShare ?? random.pick([0, 0.5, 0.9]),
      tearingChance: keptShare === undefined ? random.pick([0, 0.2]) : 0,
    });
  }

  wipe() {
    this.#end('wiped', 'IS WIPED');
    this.medium = emptyMedium();
  }

  /** It dies by `end` in the middle of whatever its disk is doing a few calls from now. */
  dieAfter(callCount, end) {
    this.life.disk.callsLeft = callCount;
    this.life.machine.onDeath = end;
  }

  setPaused(isPaused) {
    if (!this.life) return;
    this.trace?.(isPaused ? 'IS PAUSED' : 'RUNS AGAIN');
    this.life.machine.isPaused = isPaused;
    this.#world.review();
  }

  /** Never settles if the process dies first. */
  async stop() {
    const { life, id } = this;
    const { state } = life.log;
    this.trace?.('STOPS');
    life.isStopping = true;
    await life.agent.handOver();
    await life.log.append(() => setNodeStatus(state, id, life.incarnation, 'down')).catch(() => {});
    life.agent.stop();
    life.agent = undefined;
    for (const end of [...life.links.ends.values()]) end.close();
    const isClean = await life.process.pool.stop().then(
      () => true,
      () => false,
    );
    if (this.life === life) this.#end(isClean ? 'clean' : 'restarted', 'HAS STOPPED');
  }

  #end(start, how) {
    const { life } = this;
    const world = this.#world;
    this.trace?.(how);
    if (STARTS.indexOf(start) > STARTS.indexOf(this.start)) this.start = start;
    if (start === 'rebooted' || start === 'wiped')
      for (const history of world.histories) history.harmed.add(this.id);
    if (!life) return;
    life.process.throwFinding();
    this.life = undefined;
    life.disk.isDead = true;
    life.machine.onDeath = undefined;
    world.site.machines.splice(world.site.machines.indexOf(life.machine), 1);
    for (const abandon of life.calls) abandon();
    world.review();
  }

  async #join(life) {
    const { hooks, network } = this.#world;
    const { log, replication } = life;
    const { state } = log;
    await Promise.all(life.process.partitions.map(({ opened }) => opened));
    await life.write(() => {
      const start = hooks.startOf?.(this) ?? this.start;
      const { node, changes } = joinNode(state, this.id, this.profile, start);
      life.incarnation = node.incarnation;
      return changes;
    });
    if (life.disk.isDead) return;
    this.start = 'clean';
    const assign = (given) => {
      const changes = hooks.assign?.(given, life) ?? given;
      for (const { partition, role } of changes) {
        this.trace?.(`partition ${partition.partitionId}: ${JSON.stringify(role)}`);
        life.roles[partition.partitionId] = role;
        if (role.kind === 'leader') life.ledEpochs[partition.partitionId] = role.epoch;
      }
      replication.assign(changes);
      this.#world.assigned?.(life, changes);
    };
    const self = { id: this.id, incarnation: life.incarnation };
    const shards = { assign, logEnds: (partitions) => replication.logEnds(partitions) };
    const agent = new Agent({
      self,
      state,
      log,
      calls: life.links,
      shards,
      scheduler: life.main,
      maxMoves: 2,
    });
    life.agent = agent;
    replication.onReports = (reports) => {
      for (const { partition, ...report } of this.trace ? reports : [])
        this.trace(`partition ${partition.partitionId} reports ${JSON.stringify(report)}`);
      agent.hear(reports);
    };
    state.onChange(() => {
      if (state.isDown(this.id) && !life.isStopping)
        life.write(() => (life.isStopping ? [] : setNodeStatus(state, this.id, life.incarnation, 'up')));
    });
    network.redialSoon();
  }
}
