import assert from 'node:assert';
import { Keyring } from '../../dist/log/keyring.js';
import { CatalogModel } from './catalog-model.js';
import { Life } from './life.js';
import { DirectoryNode } from './medium.js';
import { Random } from './random.js';
import { SimulatedDisk } from './simulated-disk.js';

export const CUTS_FOR_EACH_SEED = 10;
const MAX_ACTIONS = 60;

/** One machine, whose process is started, worked, and ended by a power cut, a kill or a clean stop. */
export class World {
  catalog = new CatalogModel();
  counts = { cuts: 0, kills: 0, faults: 0, messages: 0 };
  #medium = new DirectoryNode();
  #clock = 1_800_000_000_000_000;
  #skipsSync;
  #keys = [];

  constructor(seed, { trace, packs = false, skipsSync = () => false } = {}) {
    this.random = new Random(seed);
    this.trace = trace;
    this.packs = packs;
    this.#skipsSync = skipsSync;
  }

  /** Now and then it steps back. */
  now() {
    this.#clock += this.random.chance(0.02) ? -20_000 : this.random.below(2000);
    return this.#clock;
  }

  newPayload() {
    const bytes = 12 + this.random.below(this.random.chance(0.05) ? 6000 : 200);
    return Buffer.allocUnsafe(bytes).fill(`${this.counts.messages++};`);
  }

  /** Throws the first broken promise. */
  async run() {
    while (this.counts.cuts < CUTS_FOR_EACH_SEED) await this.#live();
    await this.#checkHealthyStart();
    return this.counts;
  }

  async #live() {
    const { random } = this;
    const life = this.#newLife();
    const { disk } = life;
    const faultChance = disk.troubleStart({ dyingChance: 0.2, failingChance: 0.3 });
    if (random.chance(0.05)) disk.freeBytes = 0;
    await disk.finish(life.attempt(() => life.start()));
    disk.faultChance = faultChance;
    disk.callsLeft = Math.min(disk.callsLeft, random.below(300));
    for (let left = MAX_ACTIONS; left > 0 && life.isServing; left--) await this.#act(life);
    if (life.isServing && random.chance(0.5)) {
      await disk.finish(life.attempt(() => life.stop()));
    }
    disk.isDead = true;
    await disk.step();
    life.throwFinding();
    this.counts.faults += disk.faultCount;
    if (random.chance(0.7)) this.#cutPower();
    else this.counts.kills += 1;
  }

  async #act(life) {
    const { random } = this;
    const { disk } = life;
    if (random.chance(0.01)) disk.freeBytes = random.below(2000);
    if (random.chance(0.1)) disk.freeBytes = Infinity;
    const driver = random.pick([...life.drivers]);
    void life.attempt(() => (driver && random.chance(0.97) ? driver.act() : life.changeCatalog()));
    for (let left = random.below(driver ? 4 : 12); left > 0 && (await disk.step()); left--);
  }

  #cutPower() {
    this.trace?.('POWER CUT');
    this.counts.cuts += 1;
    this.#medium.cut(this.random, {
      landingChance: this.random.pick([0, 0.5, 0.5, 0.9]),
      tearingChance: this.random.pick([0, 0.2]),
    });
    for (const model of this.catalog.partitionModels) model.powerCut();
  }

  /** On a sound disk every partition opens and takes a write, and what was deleted is gone. */
  async #checkHealthyStart() {
    const life = this.#newLife();
    await life.disk.finish(life.start());
    life.throwFinding();
    assert.equal(life.drivers.size, this.catalog.partitionModels.length, 'a partition did not open');
    assert(!life.hasCleanups, 'a deletion is never finished');
    this.catalog.checkNothingLeftOver(this.#medium.filePaths());
    for (const driver of life.drivers) await life.disk.finish(driver.appendPersisted());
  }

  #newLife() {
    this.trace?.('START');
    if (this.packs && (this.#keys.length === 0 || this.random.chance(0.2))) {
      this.#keys = [Buffer.alloc(32, this.#keys.length), ...this.#keys];
    }
    this.keyring = new Keyring(this.#keys);
    const disk = new SimulatedDisk(this.#medium, this.random);
    disk.trace = this.trace;
    disk.skipsSync = this.#skipsSync;
    return new Life(this, disk);
  }
}
