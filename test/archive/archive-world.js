import { ArchiveService } from '../../dist/archive/archive-service.js';
import { Vault } from '../../dist/archive/vault.js';
import { ignore } from '../../dist/base/errors.js';
import { ARCHIVING_DIRECTORY, partitionKey } from '../../dist/log/data-directory.js';
import { Keyring } from '../../dist/log/keyring.js';
import { ShardWorld } from '../simulation/shards/shard-world.js';
import { ArchiveAudit } from './archive-audit.js';
import { SimulatedStore } from './simulated-store.js';

const START_MS = 1_800_000_000_000;
const ROUND_INTERVAL_MS = 700;
const COUNTED_AS = {
  fetch: 'fetches',
  gaps: 'fetches',
  confirm: 'confirmations',
  compact: 'archiveCompactions',
};

/** A thread's files are closed by its end, so the archive's do not count as left open. */
function uncounted(disk) {
  const open = (path, mode) => {
    const file = disk.open(path, mode);
    disk.openCount -= 1;
    const close = () => {
      disk.openCount += 1;
      file.close();
    };
    return { ...file, close };
  };
  return new Proxy(disk, { get: (_, name) => (name === 'open' ? open : disk[name].bind(disk)) });
}

/**
 * The shards' simulation with the archive on: the real archiver, ledger and fetcher, over a simulated store.
 * Retention may then hide nothing, so any message that goes missing without a purge is a finding.
 */
export class ArchiveWorld {
  objects = new Map();
  counts = { fetches: 0, confirmations: 0, archiveCompactions: 0, storeFaults: 0 };
  #world;
  #keys;
  #keyring;
  #breaks;
  #audit;
  #startedAtMs = START_MS;
  /** Of the process that is running. */
  #life;

  /** `breaks.started(process)`, `breaks.asked(request)` and `breaks.ended(archiveWorld)` let a test break a part. */
  constructor(seed, { trace, packs = false, breaks = {}, Shards = ShardWorld } = {}) {
    const hooks = {
      options: () => this.#options(),
      started: (process) => this.#start(process),
      act: (process) => this.#act(process),
      ended: () => this.#end(),
      settling: (process) => this.#settle(process),
    };
    this.#world = new Shards(seed, { trace, packs, hooks });
    this.#breaks = breaks;
    this.#keyring = new Keyring(packs ? [Buffer.alloc(32, 1)] : []);
    const { ledgers, medium } = this.#world;
    this.#keys = ledgers.map(({ spec }) => partitionKey(spec));
    for (const ledger of ledgers) Object.defineProperty(ledger, 'hasRetention', { value: false });
    medium.put(ARCHIVING_DIRECTORY);
    this.#audit = new ArchiveAudit(new Vault(new SimulatedStore(this.objects), this.#keyring), this.#world);
  }

  get ledgers() {
    return this.#world.ledgers;
  }

  /** Throws the first broken promise. */
  async run() {
    const counts = await this.#world.run();
    await this.#audit.checkManifests();
    if (this.#life.hasSettled) await this.#audit.checkNothingIsLeft(this.#life.home);
    return { ...counts, ...this.counts };
  }

  #options() {
    const life = { isRounding: false, hasActed: false };
    this.#life = life;
    const system = (scheduler) => ({
      openChannel: () => {
        const channel = {
          close: ignore,
          postMessage: (question) =>
            life.thread.setImmediate(async () => {
              const request = this.#breaks.asked?.(question.request) ?? question.request;
              const data = await life.service.answer(structuredClone({ ...question, request }));
              if (data.value) this.counts[COUNTED_AS[question.request.kind]] += 1;
              scheduler.setImmediate(() => channel.onmessage({ data: structuredClone(data) }));
            }),
        };
        return channel;
      },
    });
    const startedAtMs = this.#startedAtMs;
    life.wallClock = (nowMs) => Math.floor((startedAtMs + nowMs) * 1000);
    return { archives: true, system, wallClock: life.wallClock };
  }

  #start(process) {
    const { random, trace } = this.#world;
    const { disk, machine, pool } = process;
    const life = this.#life;
    const thread = machine.newThread();
    const chance = random.pick([0, 0, 0.02, 0.2]);
    // An audit needs all that the archive holds.
    const faultChance = () => (life.hasActed && !process.isTruncating ? chance : 0);
    const store = new SimulatedStore(this.objects, { thread, random, faultChance });
    const now = () => life.wallClock(machine.nowMs);
    const system = {
      disk: uncounted(disk),
      scheduler: thread,
      now,
      steadyNow: now,
      identityOf: () => 'the same',
    };
    const setup = {
      root: '/',
      keys: this.#world.keys,
      sealAfterMs: random.pick([1, 1000, Infinity]),
      expiryMs: Infinity,
      fetchCacheBytes: random.pick([0, 1 << 20]),
      fetchTimeoutMs: 1000,
    };
    const hear = (news) => {
      if (news.kind === 'report') trace?.(`archive: ${news.line[1]}`);
      if (news.kind === 'upkeep' && process.isAudited)
        process.partitions[this.#keys.indexOf(news.partition)].keepArchiveUp(news.upkeep).catch(ignore);
      if (news.kind === 'rounded') Object.assign(life, { isRounding: false, home: news.figures.id });
    };
    Object.assign(life, {
      thread,
      store,
      service: new ArchiveService(setup, new Vault(store, this.#keyring), system, hear),
    });
    pool.connectArchive(Array(pool.shardCount).fill('archive')).catch(ignore);

    const checkCause = process.checkCause.bind(process);
    process.checkCause = (error) => {
      if (!/from the archive/.test(error.message)) return checkCause(error);
      if (/Cannot compact/.test(error.message) && (disk.faultCount > 0 || /reached yet/.test(error.message)))
        return;
      if (store.faultCount === 0 || !/simulated request|in time/.test(error.message)) throw error;
    };
    let lastCall = '';
    disk.trace = (line) => {
      if (line.endsWith('ENOSPC') && /\.side|mkdir/.test(lastCall)) this.#forgiveRepeats();
      lastCall = line;
      trace?.(line);
    };
    const tick = () => {
      this.#round();
      thread.setTimeout(tick, ROUND_INTERVAL_MS);
    };
    thread.setImmediate(tick);
    this.#breaks.started?.(process);
  }

  /** A segment goes even if a full disk refuses the checkpoint of its producers, which may then be forgotten. */
  #forgiveRepeats() {
    for (const { sent } of this.#world.ledgers) {
      for (const message of sent.values())
        Object.defineProperty(message, 'mayDouble', { get: () => true, set: ignore });
    }
  }

  #act(process) {
    const { random } = this.#world;
    // The archive's calls count towards a process's last one too.
    if (!this.#life.hasActed) process.disk.callsLeft *= 5;
    this.#life.hasActed = true;
    if (random.chance(0.3)) this.#round();
    if (random.chance(0.3))
      process.await('shrink', random.pick(process.partitions).shrinkTo(random.pick([0, 5000])));
  }

  #round() {
    const life = this.#life;
    if (life.isRounding) return;
    life.isRounding = true;
    const catalog = { journal: Buffer.of(), commit: 0, partitions: this.#keys };
    life.thread.setImmediate(() => life.service.round({ catalog }));
  }

  async #settle({ machine }) {
    await machine.runFor(3 * ROUND_INTERVAL_MS);
    this.#life.hasSettled = true;
  }

  async #end() {
    this.#startedAtMs += this.#life.thread.nowMs();
    this.#life.store.outliveProcess();
    this.counts.storeFaults += this.#life.store.faultCount;
    this.#breaks.ended?.(this);
    if (this.#world.ledgers[0].checkArchived) await this.#audit.checkManifests();
  }
}
