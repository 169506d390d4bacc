import assert from 'node:assert';
import { Catalog } from '../../dist/core/catalog/catalog.js';
import { Cleanups } from '../../dist/core/topics/cleanups.js';
import { LiveTopics } from '../../dist/core/topics/live-topics.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { partitionDirectory, removeResourceDirectory } from '../../dist/log/data-directory.js';
import { LogError } from '../../dist/log/errors.js';
import { LogStore } from '../../dist/log/log-store.js';
import { StoredPartition } from '../../dist/log/stored-partition.js';
import { PartitionDriver } from './partition-driver.js';

const ROOT = '/';
const scratch = new PrivateKernel();

/** One process, from its start to its death: the real catalog, its clean-ups and the real partitions. */
export class Life {
  /** Those of the partitions that are open and not deleted. */
  drivers = new Set();
  /** Each closes its partition. */
  truncations = [];
  #world;
  #store;
  #catalog;
  #cleanups;
  #finding;

  constructor(world, disk) {
    this.#world = world;
    this.disk = disk;
    this.random = world.random;
    this.#store = new LogStore({
      disk,
      report: (level, message) => world.trace?.(`${level}: ${message}`),
      now: () => world.now(),
      random: () => this.random.fraction(),
      maxOpenFiles: this.random.pick([4, 64]),
      indexCacheBytes: this.random.pick([0, 65_536]),
      maxStoredOffsets: 16,
      keyring: world.keyring,
    });
    this.#store.returnKernel(scratch);
  }

  get isServing() {
    return this.#cleanups !== undefined && !this.disk.isDead;
  }

  get hasCleanups() {
    return this.#catalog.state.cleanups.size > 0;
  }

  newPayload() {
    return this.#world.newPayload();
  }

  /** An answer counts only if the process lived to give it. */
  async acknowledged(work) {
    await work;
    if (this.disk.isDead) await new Promise(() => {});
  }

  /** Runs `action` and puts up with refusals that the disk gave cause for. Anything else is a finding. */
  async attempt(action) {
    try {
      await action();
    } catch (error) {
      this.#world.trace?.(`refused: ${error.message}`);
      const hasCause = this.disk.isDead || this.disk.faultCount > 0;
      const isRefusal = error instanceof LogError && ['IO', 'DISK_FULL', 'CLOSED'].includes(error.code);
      const isOurs = error.cause instanceof assert.AssertionError || error.cause instanceof TypeError;
      if (!isRefusal || isOurs || !(hasCause || error.code === 'CLOSED')) this.#finding ??= error;
    }
  }

  throwFinding() {
    if (this.#finding) throw this.#finding;
  }

  async start() {
    const { report, keyring } = this.#store;
    const catalog = await Catalog.open(this.disk, '/catalog', { report, keyring, compactAfterBytes: 300 });
    await this.acknowledged();
    this.#catalog = catalog;
    this.#world.catalog.recovered(catalog.state);
    const options = {
      state: catalog.state,
      partitions: {
        open: (spec) => this.#openPartition(spec),
        removeDirectory: (...ids) => removeResourceDirectory(this.#store.disk, ROOT, ...ids),
      },
      // A clean-up waits for that of its partition's successor. The last start checks that all of them end.
      warn: (_, error) => error.code === 'FOREIGN' || this.attempt(() => Promise.reject(error)),
    };
    const topics = new LiveTopics(options);
    const cleanups = new Cleanups({ ...options, topics });
    catalog.onApplied = (change) => {
      this.#world.catalog.applied(change);
      topics.follow(change);
    };
    await catalog.write((commit) => cleanups.settle(commit));
    this.#cleanups = cleanups;
  }

  changeCatalog() {
    return this.#catalog.write(async (commit) => {
      const change = this.#world.catalog.nextChange(this.random);
      this.#world.trace?.(JSON.stringify(change));
      this.#world.catalog.proposed(change);
      try {
        await commit(change);
      } catch (error) {
        if (error.code === 'DISK_FULL') this.#world.catalog.refused(change);
        throw error;
      }
      await this.#cleanups.settle(commit);
    });
  }

  async stop() {
    await this.#catalog.close();
    await Promise.all([...this.drivers].map((driver) => this.attempt(() => driver.close())));
    await Promise.allSettled(this.truncations);
    if (this.disk.faultCount === 0 && !this.disk.isDead)
      assert.equal(this.disk.openCount, 0, 'files stay open');
  }

  /** Stands in for a shard. */
  #openPartition({ streamId, topicId, partitionId, incarnation }) {
    const directory = partitionDirectory(ROOT, streamId, topicId, partitionId);
    const segmentBytes = this.random.pick([500, 5000, 50_000]);
    const opening = StoredPartition.open(this.#store, directory, incarnation, {
      segmentBytes,
      persistMessages: this.random.below(2) === 0,
    });
    const model = this.#world.catalog.partition(streamId, topicId, partitionId, incarnation);
    let driver;
    const check = async () => {
      const stored = await opening;
      if (model === undefined || this.disk.isDead) return;
      stored.log.setCompression(this.#world.packs);
      driver = new PartitionDriver(this, stored, model);
      this.#world.trace?.(`check ${directory}`);
      this.disk.undisturbed(() => driver.checkRecovery());
      this.drivers.add(driver);
    };
    const opened = model ? this.attempt(check) : opening.catch(() => {});
    return {
      opened,
      configure: async () => {},
      destroy: async () => {
        await opened;
        this.drivers.delete(driver);
        await (await opening).destroy();
      },
    };
  }
}
