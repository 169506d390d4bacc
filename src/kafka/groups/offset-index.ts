import type { LiveTopic } from '../../core/topics/live-topic.js';
import type { CoordinatorView } from '../../core/view.js';
import type { NamedOffset } from '../../shards/kafka-positions.js';
import type { Partition } from '../../shards/partitions.js';
import { groupOffset, groupOffsets } from '../data/group-offsets.js';
import { inSlices } from '../handler.js';
import { refuse } from '../wire/errors.js';

export interface FoundOffset extends NamedOffset {
  readonly topic: LiveTopic;
  readonly partitionId: number;
  readonly log: Partition;
}

async function bareOffsets(log: Partition): Promise<NamedOffset[]> {
  return (await groupOffsets(log)).map((offset) => ({ ...offset, metadata: '' }));
}

/**
 * Finds a group's offsets when the request names no partitions. They are stored in the partitions, so it asks every
 * one of them once, and from then on only those of the topics that are known to have any.
 */
export class OffsetIndex {
  readonly #view: CoordinatorView;
  readonly #topics = new WeakSet<LiveTopic>();
  #survey: { readonly term: number | undefined; readonly done: Promise<unknown> } | undefined;

  constructor(view: CoordinatorView) {
    this.#view = view;
  }

  /** Call it before each commit. */
  note(topic: LiveTopic): void {
    this.#topics.add(topic);
  }

  /** It fails if a partition does not answer: a consumer would take a missing offset for none. */
  async ofGroup(group: string): Promise<FoundOffset[]> {
    return this.#read(
      await this.#candidates(),
      async (log) => [await groupOffset(log, group)],
      (topic, partitionId) => {
        const isDeleted =
          this.#view.topics.find({ streamId: topic.entry.streamId, topicId: topic.entry.id })?.partitions[
            partitionId
          ] === undefined;
        if (!isDeleted)
          refuse(
            'coordinatorLoadInProgress',
            "A partition that may hold the group's offsets does not answer.",
          );
      },
    );
  }

  /** Without their metadata. Partitions that do not answer are left out. */
  async ofEveryGroup(onSilent: (topic: LiveTopic) => void = () => {}): Promise<FoundOffset[]> {
    return this.#read(await this.#candidates(), bareOffsets, onSilent);
  }

  /** Groups move between nodes only from one term to the next. */
  async #candidates(): Promise<LiveTopic[]> {
    const { cluster, topics } = this.#view;
    if (this.#survey === undefined || this.#survey.term !== cluster?.term) {
      const note = (topic: LiveTopic) => this.note(topic);
      const unknown = topics.all().filter((topic) => !this.#topics.has(topic));
      const done = this.#read(unknown, bareOffsets, note).then((found) => {
        for (const { topic } of found) note(topic);
      });
      this.#survey = { term: cluster?.term, done };
    }
    await this.#survey.done;
    return topics.all().filter((topic) => this.#topics.has(topic));
  }

  async #read(
    topics: readonly LiveTopic[],
    ask: (log: Partition) => Promise<readonly (NamedOffset | undefined)[]>,
    onSilent: (topic: LiveTopic, partitionId: number) => void,
  ): Promise<FoundOffset[]> {
    const places = topics.flatMap((topic) =>
      topic.partitions.map(({ id, log }) => ({ topic, partitionId: id, log })),
    );
    const found = await inSlices(places, async (place) => {
      const offsets = await ask(place.log).catch(() => onSilent(place.topic, place.partitionId));
      return (offsets ?? []).flatMap((offset) => (offset ? { ...offset, ...place } : []));
    });
    return found.flat();
  }
}
