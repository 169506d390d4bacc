import { expect, test } from 'vitest';
import { Catalog } from '../../dist/core/catalog/catalog.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { appendEntries } from '../../dist/log/entries.js';
import { payloadAt, RECORD_BYTES, Rig, range } from '../log/support.js';
import { DirectoryNode } from './medium.js';
import { Random } from './random.js';
import { SimulatedDisk, systemError } from './simulated-disk.js';

const kernel = new PrivateKernel();

/** A partition on the simulated disk. */
class Machine {
  #medium = new DirectoryNode();

  constructor(seed = 0) {
    this.random = new Random(seed);
    this.rig = Object.assign(new Rig(), { directory: '/p', incarnation: 1, segmentBytes: 2 * RECORD_BYTES });
  }

  /** Kills the process, if there is one, and starts another. */
  async start(settings = {}) {
    this.disk = Object.assign(new SimulatedDisk(this.#medium, this.random), settings);
    this.rig.disk = this.disk;
    await this.run(this.rig.start());
    return this;
  }

  run(work) {
    return this.disk.finish(work);
  }

  losePower(chances = { landingChance: 0.5, tearingChance: 0.2 }) {
    this.#medium.cut(this.random, chances);
  }

  cutPower(chances) {
    this.losePower(chances);
    return this.start();
  }
}

const openCatalog = (disk) => Catalog.open(disk, '/catalog', { report() {}, compactAfterBytes: 0 });
const createStream = (id) => ({ type: 'createStream', id, name: `stream-${id}`, createdAt: 1 });
const commit = (catalog, change) => catalog.write((write) => write(change));

test('wherever the power is cut in a purge and the writes after it, no old commit hides a message', async () => {
  for (let seed = 0; seed < 300; seed++) {
    const machine = await new Machine(seed).start();
    const { rig } = machine;
    rig.write(3);
    rig.offsets.set(1, 2);
    await machine.run(rig.offsets.sync());
    machine.disk.callsLeft = seed % 75;
    const purgeAndWrite = async () => {
      await rig.partition.purge();
      rig.write(5);
      await rig.log.sync();
    };
    await machine.run(purgeAndWrite());
    await machine.cutPower();
    const firstNew = Math.min(3, rig.log.nextOffset);
    rig.write(1);
    const delivered = rig.read((rig.offsets.get(1) ?? -1) + 1);
    expect(delivered, `seed ${seed}`).toEqual(range(firstNew, rig.log.nextOffset));
  }
});

test('a commit that a recovery pulled back stays there, also if that recovery was killed', async () => {
  for (let callsLeft = 0; callsLeft < 45; callsLeft++) {
    const machine = await new Machine().start();
    const { rig } = machine;
    rig.write(1);
    await machine.run(rig.log.sync());
    rig.write(5);
    rig.offsets.set(1, 5);
    await machine.run(rig.offsets.sync());
    machine.losePower({ landingChance: 0, tearingChance: 0 });
    await machine.start({ callsLeft });
    await machine.start();
    rig.write(9);
    await machine.run(rig.log.sync());
    await machine.cutPower({ landingChance: 0, tearingChance: 0 });
    expect(rig.offsets.get(1), `killed at call ${callsLeft}`).toBe(0);
  }
});

test('a deletion that is killed, taken up again and cut leaves no gap', async () => {
  for (let seed = 0; seed < 200; seed++) {
    const machine = await new Machine(seed).start();
    const { rig } = machine;
    rig.write(7);
    await machine.run(rig.log.sync());
    for (const callsLeft of [seed % 5, Math.floor(seed / 5) % 5]) {
      machine.disk.callsLeft = callsLeft;
      await machine.run(rig.log.deleteSegments(1));
      await machine.start();
    }
    await machine.cutPower();
    expect(rig.survey().damaged, `seed ${seed}`).toEqual([]);
  }
});

test('a partition is not removed from under a sync of its offsets', async () => {
  for (let seed = 0; seed < 200; seed++) {
    const machine = new Machine(seed);
    const { rig } = machine;
    rig.directory = '/streams/0/topics/0/partitions/0';
    await machine.start();
    rig.offsets.set(1, 0);
    const work = [rig.offsets.sync(), rig.partition.destroy().then(() => machine.disk.remove('/streams/0'))];
    await expect(machine.run(Promise.all(work)), `seed ${seed}`).resolves.toHaveLength(2);
  }
});

test('a refused record does not come back over a later one, wherever its undoing is killed', async () => {
  for (let callsLeft = 0; callsLeft < 10; callsLeft++) {
    for (let seed = 0; seed < 10; seed++) {
      const machine = await new Machine(seed).start();
      const { rig } = machine;
      rig.write(1);
      await machine.run(rig.log.sync());
      Object.assign(machine.disk, { callsLeft, freeBytes: RECORD_BYTES + 10 });
      const batches = [1, 2].map((offset) => [Buffer.from(payloadAt(offset))]);
      expect(() => appendEntries(rig.log, kernel, batches)).toThrow('Cannot write');
      await machine.start();
      const sealedBytes = rig.log.sizeBytes;
      rig.log.roll();
      await machine.run(rig.log.sync());
      await machine.cutPower();
      expect(rig.log.sizeBytes, `call ${callsLeft}, seed ${seed}`).toBeLessThanOrEqual(sealedBytes + 1);
    }
  }
});

test('a sync that fails once is never taken for done, and a restart really syncs what it covered', async () => {
  for (let seed = 0; seed < 10; seed++) {
    const machine = await new Machine(seed).start();
    const { rig } = machine;
    rig.write(2);
    machine.disk.faultChance = 1;
    await expect(machine.run(rig.log.sync())).rejects.toThrow('simulated, fdatasync');
    machine.disk.faultChance = 0;
    await expect(machine.run(rig.log.sync())).rejects.toThrow('no more writes until a restart');
    expect(() => rig.write(1)).toThrow('no more writes until a restart');
    expect([rig.log.syncedOffset, rig.read(0)]).toEqual([0, [0, 1]]);
    await machine.start();
    await machine.cutPower();
    expect(rig.survey(), `seed ${seed}`).toEqual({ good: [0, 1], damaged: [] });
  }
});

test('a change refused for lack of file handles does not come back at the next start', async () => {
  const machine = await new Machine().start();
  const { disk } = machine;
  const catalog = await machine.run(openCatalog(disk));
  disk.syncDirectory = () => Promise.reject(systemError('EMFILE', 'open'));
  await machine.run(commit(catalog, createStream(0)));
  await expect(machine.run(commit(catalog, { type: 'deleteStream', streamId: 0 }))).rejects.toThrow('EMFILE');
  delete disk.syncDirectory;
  await machine.run(commit(catalog, { type: 'renameStream', streamId: 0, name: 'still here' }));
  await machine.cutPower();
  const { state } = await machine.run(openCatalog(machine.disk));
  expect(state.streams.all().map(({ name }) => name)).toEqual(['still here']);
});

test('a full disk refuses appends, rolls, commits and creations, starts, reads, deletes and resumes', async () => {
  const machine = await new Machine().start();
  const { rig } = machine;
  let catalog = await machine.run(openCatalog(machine.disk));
  await machine.run(commit(catalog, createStream(0)));
  rig.write(5);
  const full = expect.objectContaining({ code: 'DISK_FULL' });
  for (const freeBytes of [10, 0]) {
    await machine.start({ freeBytes });
    expect(() => rig.write(1)).toThrow(full);
    machine.disk.freeBytes = 0;
    expect(() => rig.log.roll()).toThrow(full);
    expect(() => rig.offsets.set(1, 3)).toThrow(full);
    catalog = await machine.run(openCatalog(machine.disk));
    await expect(machine.run(commit(catalog, createStream(1)))).rejects.toEqual(full);
    expect(rig.read(0)).toEqual(range(0, 5));
  }
  await machine.run(commit(catalog, { type: 'deleteStream', streamId: 0 }));
  await machine.run(rig.log.deleteSegments(1));
  rig.write(1);
  expect(await machine.run(rig.surveyAfterRestarts())).toEqual({ good: range(2, 7), damaged: [] });
});

test('a purge works on a full disk', async () => {
  const machine = await new Machine().start();
  const { rig } = machine;
  rig.write(5);
  rig.offsets.set(1, 3);
  await machine.start({ freeBytes: 0 });
  await machine.run(rig.partition.purge());
  await machine.cutPower();
  expect([rig.log.firstOffset, rig.log.nextOffset, rig.offsets.get(1)]).toEqual([5, 5, undefined]);
});
