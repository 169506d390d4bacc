import { DirectoryNode } from '../medium.js';
import { Random } from '../random.js';
import { SimulatedDisk } from '../simulated-disk.js';
import { serialsOf } from './batches.js';
import { queryAt } from './client.js';
import { LIMITS, Process } from './process.js';

const SETTINGS = {
  segmentBytes: 1 << 30,
  persistMessages: false,
  persistOffsets: false,
  expiryMs: Infinity,
  deduplicate: false,
  compress: false,
};
const BOUNDS = { count: 1, maxBytes: 1 << 20, waitMs: 0, minCount: 0 };

export const NEXT = { strategy: 'next', autoCommit: true, consumerKey: 3 };
export const WAITING = 'waiting';
export const valuesOf = (...outcomes) =>
  outcomes.map((outcome) => ('value' in outcome ? outcome.value : WAITING));

/** One simulated shard, for a test that chooses the events itself. Each call gives `{ value }` once it is answered. */
export class Stage {
  medium = new DirectoryNode();
  /** The codes that a call may fail with. One is then its value. */
  refusals = [];
  /** How far the wall clock is ahead. */
  skewMs = 0;
  #random = new Random(1);
  #serial = 0;

  /** A partition for each of `settings`. */
  constructor(settings, limits, portCount = 1) {
    this.portCount = portCount;
    this.specs = settings.map((own, partitionId) => ({
      streamId: 0,
      topicId: 0,
      partitionId,
      incarnation: 1,
      settings: { ...SETTINGS, ...own },
    }));
    this.limits = { ...LIMITS, ...limits };
  }

  /** After a kill, unless it is the first start. */
  async start() {
    if (this.disk) this.disk.isDead = true;
    const random = this.#random;
    const disk = new SimulatedDisk(this.medium, random);
    const wallClock = (nowMs) => 1.8e15 + Math.floor((nowMs + this.skewMs) * 1000);
    this.disk = disk;
    this.process = new Process({
      disk,
      random,
      limits: this.limits,
      shardCount: 1,
      portCount: this.portCount,
      ringWords: 4096,
      wallClock,
    });
    this.pool = this.process.pool;
    for (const spec of this.specs) this.process.open(spec);
    this.partitions = this.process.partitions;
    this.byPort = this.process.partitionsByPort;
    await this.run();
    return this;
  }

  async run(durationMs = 200) {
    await this.process.machine.runFor(durationMs);
    this.process.throwFinding();
  }

  /** The messages are numbered from 1 over all partitions, unless `serials` says otherwise. */
  send(index, { port = 0, clientId = 1, count = 1, bytes = 10, serials } = {}) {
    const numbers = serials ?? Array.from({ length: count }, () => ++this.#serial);
    const sent = this.process.arena.write(numbers.map((serial) => ({ serial, bytes })));
    return this.#call((listener) => this.byPort[port][index].append(sent, clientId, listener));
  }

  /** Its value is the messages' numbers. With `stalls`, the reply is kept until `release`. */
  poll(index, offset, { port = 0, clientId = 1, query, stalls, ...bounds } = {}) {
    const asked = { ...queryAt(clientId, offset), ...query };
    return this.#call(
      (listener) => this.byPort[port][index].poll(asked, { ...BOUNDS, ...bounds }, listener),
      (reply, outcome) => {
        outcome.release = () => reply.release();
        return stalls ? serialsOf(reply) : take(reply);
      },
    );
  }

  fetch(offsets, { port = 0, clientId = 1, query, ...bounds }) {
    const queries = offsets.map((offset, index) => ({
      partition: this.byPort[port][index],
      query: { ...queryAt(clientId, offset), ...query },
      maxBytes: BOUNDS.maxBytes,
    }));
    return this.#call(
      (listener) => this.process.ports[port].fetch(queries, { ...BOUNDS, ...bounds }, listener),
      (outcomes) => outcomes.flatMap((reply) => (reply ? (reply.code ?? take(reply)) : [])),
    );
  }

  await(promise) {
    return this.#call(({ succeed, fail }) => promise.then(succeed, fail));
  }

  #call(begin, read = (value) => value) {
    const outcome = {};
    const succeeded = (value) => {
      outcome.value = read(value, outcome);
    };
    const refused = ({ code }) => {
      outcome.value = code;
      return this.refusals.includes(code);
    };
    begin(this.process.call('a call of the test', succeeded, refused));
    return outcome;
  }
}

function take(reply) {
  const serials = serialsOf(reply);
  reply.release();
  return serials;
}
