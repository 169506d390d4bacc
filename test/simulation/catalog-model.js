import assert from 'node:assert';
import { isDeepStrictEqual } from 'node:util';
import { PartitionModel } from './partition-model.js';

const OPTIONS = { chosen: {}, defaults: {} };

/** Which streams, topics and partitions must exist. A shape is `{ streamId: { topicId: partitionCount } }`. */
export class CatalogModel {
  #shape = {};
  /** Changes that were started and neither confirmed nor refused. A restart may show one. */
  #doubtful = [];
  #partitions = new Map();
  #nextId = 0;

  get partitionModels() {
    return [...this.#partitions.values()].map(({ model }) => model);
  }

  nextChange(random) {
    const created = { id: this.#nextId, name: `name-${this.#nextId++}`, createdAt: 1 };
    const streamIds = Object.keys(this.#shape).map(Number);
    if (streamIds.length === 0 || (streamIds.length < 2 && random.chance(0.1))) {
      return { type: 'createStream', ...created };
    }
    const streamId = random.pick(streamIds);
    const topicIds = Object.keys(this.#shape[streamId]).map(Number);
    if (topicIds.length === 0 || (topicIds.length < 2 && random.chance(0.2))) {
      const partitionCount = 1 + random.below(2);
      return { type: 'createTopic', streamId, ...created, partitionCount, options: OPTIONS };
    }
    const topicId = random.pick(topicIds);
    if (random.chance(0.1)) return { type: 'deleteStream', streamId };
    if (random.chance(0.2)) return { type: 'deleteTopic', streamId, topicId };
    const type = random.below(3) < this.#shape[streamId][topicId] ? 'deletePartitions' : 'createPartitions';
    return { type, streamId, topicId, count: 1, createdAt: 1 };
  }

  proposed(change) {
    this.#doubtful.push(change);
  }

  refused(change) {
    this.#doubtful = this.#doubtful.filter((other) => other !== change);
  }

  applied(change) {
    this.#doubtful = [];
    this.#adopt(changed(this.#shape, change));
  }

  recovered(state) {
    const byId = (named, value) => Object.fromEntries(named.all().map((entry) => [entry.id, value(entry)]));
    const found = byId(state.streams, ({ topics }) => byId(topics, ({ partitions }) => partitions.length));
    const allowed = [this.#shape, ...this.#doubtful.map((change) => changed(this.#shape, change))];
    assert(
      allowed.some((shape) => isDeepStrictEqual(shape, found)),
      `the catalog holds ${JSON.stringify(found)}, not one of ${JSON.stringify(allowed)}`,
    );
    this.#doubtful = [];
    this.#adopt(found);
  }

  /** Undefined for one that has been deleted. */
  partition(streamId, topicId, partitionId, incarnation) {
    const partition = this.#partitions.get(pathOf(streamId, topicId, partitionId));
    if (partition === undefined) return undefined;
    partition.incarnation ??= incarnation;
    return partition.incarnation === incarnation ? partition.model : undefined;
  }

  checkNothingLeftOver(filePaths) {
    for (const path of filePaths) {
      const [, directory, incarnation] = /^(\/streams.*)\/[^.]*\.(\d+)\./.exec(path) ?? [];
      if (directory === undefined) continue;
      assert.equal(
        this.#partitions.get(directory)?.incarnation,
        Number(incarnation),
        `${path} was left behind`,
      );
    }
  }

  #adopt(shape) {
    const former = this.#partitions;
    this.#shape = shape;
    this.#partitions = new Map();
    for (const [streamId, topics] of Object.entries(shape)) {
      for (const [topicId, count] of Object.entries(topics)) {
        for (let partitionId = 0; partitionId < count; partitionId++) {
          const path = pathOf(streamId, topicId, partitionId);
          this.#partitions.set(path, former.get(path) ?? { model: new PartitionModel() });
        }
      }
    }
  }
}

function pathOf(streamId, topicId, partitionId) {
  return `/streams/${streamId}/topics/${topicId}/partitions/${partitionId}`;
}

function changed(before, { type, id, streamId, topicId, count, partitionCount }) {
  const shape = structuredClone(before);
  if (type === 'createStream') shape[id] = {};
  if (type === 'deleteStream') delete shape[streamId];
  if (type === 'createTopic') shape[streamId][id] = partitionCount;
  if (type === 'deleteTopic') delete shape[streamId][topicId];
  if (type === 'createPartitions') shape[streamId][topicId] += count;
  if (type === 'deletePartitions') shape[streamId][topicId] -= count;
  return shape;
}
