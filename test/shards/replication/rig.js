/** Nodes that are only shards: real threads, rings and files, with the test for their agent and their network. */
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { createSharedMemory } from '../../../dist/base/shared-memory.js';
import { FrameFormat } from '../../../dist/kernel/layouts.js';
import { ARCHIVING_DIRECTORY, partitionDirectory } from '../../../dist/log/data-directory.js';
import { Slabs } from '../../../dist/ring/slabs.js';
import { ShardPool } from '../../../dist/shards/link/pool.js';
import { ReplicationLink } from '../../../dist/shards/link/replication-link.js';
import { DEFAULT_REPLICATION_LIMITS } from '../../../dist/shards/replication.js';
import { Arena, messagesOf } from '../../simulation/shards/batches.js';
import { LIMITS } from '../../simulation/shards/process.js';
import { scratchDirectory } from '../../support/scratch.js';

const ARENA_AT = 65_536;
const ARENA_BYTES = 64 << 20;
const HEADROOM_BYTES = 512;
export const SETTINGS = {
  segmentBytes: 1 << 30,
  persistMessages: false,
  persistOffsets: false,
  expiryMs: Infinity,
  deduplicate: false,
  compress: false,
};
const drafts = new Arena();

export const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 5 });
export const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);
export const codeOf = (promise) =>
  promise.then(
    () => 'done',
    (error) => error.code,
  );
export const idsOf = (partitionId) => ({ streamId: 0, topicId: 0, partitionId });

class Node {
  reports = [];
  logs = [];
  partitions = [];
  #memory = createSharedMemory(ARENA_AT + ARENA_BYTES);
  #slabs = new Slabs(ARENA_AT, ARENA_BYTES);
  #options;

  constructor(id, path, options) {
    this.id = id;
    this.path = path;
    this.#options = options;
    mkdirSync(path);
    if (options.hasArchived) mkdirSync(join(path, ARCHIVING_DIRECTORY));
    writeFileSync(join(path, 'galgo-format'), '3\n');
  }

  async start() {
    const { limits, replication, settings, partitionCount = 1 } = this.#options;
    this.pool = new ShardPool({
      count: 1,
      arena: this.#memory,
      limits: {
        ...LIMITS,
        replyBytes: 64 << 20,
        maxPollBytes: 16 << 20,
        hasSpareCore: false,
        dataPath: this.path,
        ...limits,
        replication: { ...DEFAULT_REPLICATION_LIMITS, lagMs: 20_000, writeTimeoutMs: 60_000, ...replication },
      },
      report: (_level, message) => this.logs.push(message),
      onDeath: (error) => {
        throw error;
      },
    });
    this.replication = new ReplicationLink(this.pool);
    this.replication.onReports = (reports) => this.reports.push(...reports);
    this.partitions = range(0, partitionCount).map((id) =>
      this.pool.open({ ...idsOf(id), incarnation: 1, settings: { ...SETTINGS, ...settings } }),
    );
    [this.partition] = this.partitions;
    await Promise.all(this.partitions.map(({ opened }) => opened));
  }

  assign(role) {
    this.replication.assign(this.partitions.map((_, id) => ({ partition: idsOf(id), role })));
  }

  /** Resolves with the first report of that kind, and of that node if one is given, since the last call. */
  async reported(kind, node) {
    const isIt = (report) => report.kind === kind && (node === undefined || report.node === node);
    await until(() => expect(this.reports.some(isIt), `${kind} ${node}`).toBe(true));
    return this.reports.splice(0, this.reports.findIndex(isIt) + 1).at(-1);
  }

  /** A message is a serial number from 1, or `{ serial, bytes, key, isTombstone }`. */
  send(messages, { producer, partition = this.partition } = {}) {
    const drafted = messages.map((each) => ({ bytes: 100, ...(each.serial ? each : { serial: each }) }));
    const draft = drafts.write(drafted, producer);
    const bytes = draft.endAt - draft.startAt;
    const slabAt = this.#slabs.allocate(HEADROOM_BYTES + bytes);
    const startAt = slabAt + HEADROOM_BYTES;
    const arena = Buffer.from(this.#memory.buffer);
    Buffer.from(drafts.memory.buffer, draft.startAt, bytes).copy(arena, startAt);
    drafts.free(draft);
    return new Promise((succeed, fail) =>
      partition.append({ ...draft, startAt, endAt: startAt + bytes }, 1, { succeed, fail }),
    ).finally(() => {
      arena.fill(0xee, slabAt, startAt + bytes);
      this.#slabs.free(slabAt, HEADROOM_BYTES + bytes);
    });
  }

  poll(query = {}, bounds = {}) {
    const defaults = {
      clientId: 2,
      consumerKey: 0,
      strategy: 'offset',
      value: 0,
      autoCommit: false,
      generation: 0,
    };
    return new Promise((resolve, fail) => {
      const succeed = (reply) => {
        resolve(reply.count > 0 ? messagesOf(reply) : []);
        reply.release();
      };
      this.partition.poll(
        { ...defaults, format: FrameFormat.keyed, ...query },
        { count: 100_000, maxBytes: 16 << 20, waitMs: 0, minCount: 0, ...bounds },
        { succeed, fail },
      );
    });
  }

  async serials() {
    const serials = [];
    for (let value = 0; ; ) {
      const messages = await this.poll({ value });
      if (messages.length === 0) return serials;
      for (const { serial } of messages) serials.push(serial);
      value = messages.at(-1).offset + 1;
    }
  }

  async logEnd() {
    return (await this.replication.logEnds([idsOf(0)]))[0].nextOffset;
  }

  get directory() {
    return partitionDirectory(this.path, 0, 0, 0);
  }

  /** Oldest first. */
  segmentPaths() {
    const names = readdirSync(this.directory).filter((name) => name.endsWith('.log'));
    return names.sort().map((name) => join(this.directory, name));
  }

  /** The first offset and the size of each. */
  segments() {
    return this.segmentPaths().map((path) => [Number(/(\d{20})\./.exec(path)[1]), readFileSync(path).length]);
  }
}

/** One direction of a connection. It delivers in pieces that fit no frame, and by turns to `receive` and `target`. */
class Wire {
  sentBytes = 0;
  /** May change the bytes on their way. */
  tamper = undefined;
  #queue = [];
  #isHeld = false;
  #isPaused = false;
  #turn = 0;

  write(pieces) {
    const bytes = Buffer.concat(pieces);
    this.sentBytes += bytes.length;
    this.tamper?.(bytes);
    this.#queue.push(bytes);
    setImmediate(() => this.#deliver());
  }

  hold(isHeld = true) {
    this.#isHeld = isHeld;
    this.#deliver();
  }

  pause(isPaused) {
    this.#isPaused = isPaused;
    if (!isPaused) setImmediate(() => this.#deliver());
  }

  #deliver() {
    while (this.stream && !this.#isHeld && !this.#isPaused && this.#queue.length > 0) {
      const target = this.#turn++ % 2 ? this.stream.target() : undefined;
      const bytes = this.#queue[0].subarray(0, target?.length ?? (this.#turn % 3 ? 50_001 : 41));
      if (bytes.length < this.#queue[0].length) this.#queue[0] = this.#queue[0].subarray(bytes.length);
      else this.#queue.shift();
      target?.set(bytes);
      if (target) this.stream.filled(bytes.length);
      else this.stream.receive(bytes);
    }
  }
}

class Rig {
  epoch = 0;
  #wires = new Map();

  constructor(nodes) {
    this.nodes = nodes;
  }

  wire(from, to) {
    return this.#wires.get(`${from.id}>${to.id}`);
  }

  /** To every other node that is running. */
  connect(node) {
    for (const other of this.nodes) {
      if (other === node || !other.pool || this.wire(node, other)) continue;
      this.#wires.set(`${node.id}>${other.id}`, new Wire()).set(`${other.id}>${node.id}`, new Wire());
      for (const [own, peer] of [
        [node, other],
        [other, node],
      ]) {
        const incoming = this.wire(peer, own);
        const outgoing = this.wire(own, peer);
        incoming.stream = own.replication.connect(peer.id, 10 * peer.id, {
          write: (pieces) => outgoing.write(pieces),
          pause: () => incoming.pause(true),
          resume: () => incoming.pause(false),
        });
      }
    }
  }

  /** What is on its way is lost. */
  disconnect(node) {
    for (const [key, wire] of this.#wires) {
      if (!key.split('>').includes(String(node.id))) continue;
      wire.stream.close();
      wire.stream = undefined;
      this.#wires.delete(key);
    }
  }

  async stop(node) {
    this.disconnect(node);
    const { pool } = node;
    node.pool = undefined;
    await pool?.stop();
  }

  /** It comes back as a follower. */
  async start(node) {
    await node.start();
    node.assign({ kind: 'follower', epoch: this.epoch, leader: this.leader.id });
    this.connect(node);
  }

  /** The others are in sync unless `standings` says otherwise, by their ids. Only those in `told` hear of it. */
  elect(leader, standings = {}, told = this.nodes) {
    this.epoch += 1;
    this.leader = leader;
    this.stand(standings);
    for (const node of told)
      if (node !== leader && node.pool)
        node.assign({ kind: 'follower', epoch: this.epoch, leader: leader.id });
  }

  stand(standings, more) {
    const others = this.nodes.filter((node) => node !== this.leader);
    const followers = others.map(({ id }) => ({ node: id, standing: standings[id] ?? 'inSync' }));
    this.leader.reports.length = 0;
    this.leader.assign({ kind: 'leader', epoch: this.epoch, followers, minCopies: 2, ...more });
  }

  /** Takes a follower that is out of sync through its admission. */
  async admit({ id }) {
    this.stand({ [id]: 'outOfSync' });
    await this.leader.reported('caughtUp', id);
    this.stand({ [id]: 'joining' });
    await this.leader.reported('joined', id);
    this.stand({});
  }
}

/** Three nodes, with the ids 1 to 3, of which the first leads. */
export async function startRig(options = {}) {
  const root = scratchDirectory();
  const nodes = [1, 2, 3].map((id) => new Node(id, join(root, String(id)), options));
  const rig = new Rig(nodes);
  onTestFinished(() => Promise.all(nodes.map((node) => rig.stop(node))));
  await Promise.all(nodes.map((node) => node.start()));
  for (const node of nodes) rig.connect(node);
  rig.elect(nodes[0]);
  await nodes[0].reported('serving');
  return [rig, ...nodes];
}
