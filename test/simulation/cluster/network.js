import { BrokerError } from '../../../dist/protocol/errors.js';

export const FAILURE_TIMEOUT_MS = 2000;
const REDIAL_MS = 100;

/** One process's end of a link. What is sent to it arrives in order, or never. */
class End {
  isClosed = false;
  other = undefined;
  stream = undefined;
  /** The calls made from here that have no answer yet. */
  waiting = new Set();
  #network;
  #calls = [];
  #frames = [];
  #isPaused = false;
  #isDue = false;
  #silence;

  constructor(network, life) {
    this.#network = network;
    this.life = life;
  }

  get #way() {
    return this.#network.way(this.other.life.node, this.life.node);
  }

  open() {
    const { life, other } = this;
    life.links.ends.set(other.life.node.id, this);
    this.stream = life.replication.connect(other.life.node.id, other.life.incarnation, {
      write: (pieces) => {
        if (this.isClosed || life.disk.isDead) return;
        const bytes = Buffer.concat(pieces);
        other.#put(other.#frames, () => other.stream.receive(bytes));
      },
      pause: () => {
        this.#isPaused = true;
      },
      resume: () => {
        this.#isPaused = false;
        this.review();
      },
    });
    life.links.announce(other.life.node.id, true);
  }

  /** Runs `deliver` on the other process's main thread. */
  send(deliver) {
    if (!this.isClosed && !this.life.disk.isDead) this.other.#put(this.other.#calls, deliver);
  }

  /** As the kernel does for a process that has died. */
  hangUp() {
    this.other.#put(this.other.#calls, () => this.other.close());
  }

  close() {
    if (this.isClosed) return;
    this.isClosed = true;
    const { life, other } = this;
    life.node.trace?.(`loses its link to ${other.life.node.id}`);
    life.links.ends.delete(other.life.node.id);
    this.stream?.close();
    for (const reject of this.waiting) reject(new BrokerError('outcomeUnknown', 'The link has ended.'));
    life.links.announce(other.life.node.id, false);
    this.hangUp();
    this.#network.redialSoon();
  }

  /** Heartbeats are not sent. An end closes once they would have stayed away for long enough. */
  review() {
    const { main } = this.life;
    const sender = this.other.life;
    if (this.#way.isBlocked || sender.disk.isDead || sender.machine.isPaused) {
      const timeoutMs = FAILURE_TIMEOUT_MS * (1 - this.#network.world.random.fraction() / 4);
      this.#silence ??= main.setTimeout(() => this.close(), timeoutMs);
    } else {
      main.clearTimeout(this.#silence);
      this.#silence = undefined;
    }
    this.#deliverSoon();
  }

  #put(queue, deliver) {
    if (this.isClosed) return;
    queue.push(deliver);
    this.#deliverSoon();
  }

  #deliverSoon() {
    if (this.#isDue || this.#calls.length + this.#frames.length === 0) return;
    const { random } = this.#network.world;
    this.#isDue = true;
    const deliver = () => {
      this.#isDue = false;
      if (this.#way.isBlocked) return;
      // The two have sockets of their own, so either may be first.
      const queues = [this.#calls, this.#isPaused ? [] : this.#frames];
      if (random.chance(0.5)) queues.reverse();
      for (const queue of queues) for (const one of queue.splice(0)) if (!this.isClosed) one();
    };
    this.life.main.setTimeout(deliver, (0.1 + this.#way.delayMs) * (0.5 + random.fraction()));
  }
}

/** The `NodeCalls` of one process. */
export class Links {
  ends = new Map();
  #handlers = new Map();
  #listeners = new Set();

  handle(name, handler) {
    this.#handlers.set(name, handler);
  }

  onLink(listener) {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  hear(name, input, from) {
    return this.#handlers.get(name)(input, from);
  }

  announce(node, isUp) {
    for (const listener of this.#listeners) listener(node, isUp);
  }

  call(node, name, input) {
    const end = this.ends.get(node);
    if (!end) return Promise.reject(new BrokerError('notLeader', 'There is no link.'));
    return new Promise((resolve, reject) => {
      end.waiting.add(reject);
      end.send(async () => {
        const output = await end.other.life.links.hear(name, input, end.life.node.id);
        const answer = () => end.waiting.delete(reject) && resolve(output);
        // An empty answer is not worth a step.
        if (output === undefined) answer();
        else end.other.send(answer);
      });
    });
  }
}

/** Links between the nodes that run, over ways that may each be blocked or slow in one direction. */
export class Network {
  #ways = new Map();
  #isRedialDue = false;

  constructor(world) {
    this.world = world;
  }

  /** Call `review` after changing it. */
  way(from, to) {
    const key = from.index * 16 + to.index;
    if (!this.#ways.has(key)) this.#ways.set(key, { isBlocked: false, delayMs: 0 });
    return this.#ways.get(key);
  }

  heal() {
    this.#ways.clear();
    this.review();
  }

  review() {
    for (const { life } of this.world.nodes) for (const end of life?.links.ends.values() ?? []) end.review();
    this.redialSoon();
  }

  redialSoon() {
    if (this.#isRedialDue) return;
    this.#isRedialDue = true;
    this.world.site.outside.setTimeout(() => this.#redial(), REDIAL_MS * this.world.random.fraction());
  }

  #redial() {
    this.#isRedialDue = false;
    const lives = this.world.nodes
      .map(({ life }) => life)
      .filter((life) => life?.agent && !life.machine.isPaused);
    for (const [index, a] of lives.entries()) {
      for (const b of lives.slice(index + 1)) {
        const old = [a.links.ends.get(b.node.id), b.links.ends.get(a.node.id)];
        if (old[0] && old[0].other === old[1]) continue;
        if (this.way(a.node, b.node).isBlocked || this.way(b.node, a.node).isBlocked) continue;
        for (const end of old) end?.close();
        const ends = [new End(this, a), new End(this, b)];
        [ends[0].other, ends[1].other] = [ends[1], ends[0]];
        this.world.trace?.(`link ${a.node.id}-${b.node.id}`);
        for (const end of ends) end.open();
      }
    }
  }
}
