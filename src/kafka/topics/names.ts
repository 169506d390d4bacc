/** Between Kafka's flat names and Galgo's streams and topics. */
import { BoundedMap } from '../../base/bounded-map.js';
import { known, type StreamEntry, type TopicEntry } from '../../core/catalog/state.js';
import type { Client } from '../../core/clients/client.js';
import type { LiveTopic } from '../../core/topics/live-topic.js';
import type { Right } from '../../core/users/rights.js';
import type { CoordinatorView } from '../../core/view.js';
import type { TopicFinder, TopicRef } from '../handler.js';
import { type Refusal, refusal } from '../wire/errors.js';
import { NO_UUID } from '../wire/fields.js';

const SPELLABLE = /^(?!\.\.?$)[\w.-]{1,249}$/;
/** The name of a topic that has no other: ids are never given out twice. */
const BY_IDS = /^__galgo\.(0|[1-9]\d*)\.(0|[1-9]\d*)$/;
const MAX_REMEMBERED = 4096;

/** Where a name puts a topic. The stream may not exist yet. */
export interface Home {
  readonly stream: string;
  readonly topic: string;
}

/**
 * A name may fit several topics: `shop.orders` fits `orders` in `shop`, and `shop.orders` in Kafka's own stream. It
 * means the one that it has fitted longest, so nothing that is created or renamed later can take it.
 */
export class TopicNames implements TopicFinder {
  readonly #view: CoordinatorView;
  readonly #ownStream: string;
  /** The change of the catalog as of which the next two hold. */
  #commit = -1;
  #byName = new BoundedMap<string, TopicEntry>(MAX_REMEMBERED);
  #isEveryIdKnown = false;
  /** It may hold deleted topics. */
  #byId = new Map<string | undefined, TopicEntry>();

  constructor(view: CoordinatorView) {
    this.#view = view;
    this.#ownStream = view.config.values.kafka.stream;
  }

  /** Something missing is refused like something forbidden, so that names cannot be probed. */
  find(client: Client, { name, topicId = NO_UUID }: TopicRef, right: Right): LiveTopic | Refusal {
    const isById = topicId !== NO_UUID;
    const entry = isById ? this.#withId(topicId) : this.named(name ?? '');
    if (entry !== undefined) {
      return this.allows(client, entry, right)
        ? this.#view.topics.of(entry)
        : forbidden(isById ? topicId : name);
    }
    if (isById) return refusal('unknownTopicId', `There is no topic with the id ${topicId}.`);
    if (!SPELLABLE.test(name ?? '')) return unspellable();
    if (!this.allowsIn(client, this.homeOf(name ?? '').stream, right)) return forbidden(name);
    return refusal('unknownTopicOrPartition', `There is no topic ${JSON.stringify(name)}.`);
  }

  allows({ user, namespace }: Client, { streamId, id }: TopicEntry, right: Right): boolean {
    if (namespace !== undefined && this.#view.state.streams.get(streamId)?.name !== namespace) return false;
    return user?.rights.has(right, streamId, id) ?? false;
  }

  /** Whether the client holds `right` on any topic that the stream has or will have. */
  allowsIn({ user, namespace }: Client, stream: string, right: Right): boolean {
    if (stream !== (namespace ?? stream)) return false;
    return user?.rights.has(right, this.#view.state.streams.get(stream)?.id) ?? false;
  }

  named(name: string): TopicEntry | undefined {
    this.#follow();
    let entry = this.#byName.get(name);
    if (entry !== undefined) return entry;
    entry = this.#resolve(name);
    if (entry !== undefined) this.#byName.set(name, entry);
    return entry;
  }

  exists(entry: TopicEntry): boolean {
    return this.#view.state.findTopic({ streamId: entry.streamId, topicId: entry.id }) === entry;
  }

  nameOf(entry: TopicEntry): string {
    const stream = this.#streamOf(entry).name;
    const name = stream === this.#ownStream ? entry.name : `${stream}.${entry.name}`;
    return this.#resolve(name) === entry ? name : `__galgo.${entry.streamId}.${entry.id}`;
  }

  /** Of a topic that is to be created. */
  homeOf(name: string): Home {
    return this.#homes(name).at(-1) as Home;
  }

  /** Why no new topic can have the name, if none can. */
  objectionTo(name: string): Refusal | undefined {
    if (!SPELLABLE.test(name)) return unspellable();
    return BY_IDS.test(name) ? refusal('invalidTopic', 'Names of this form stand for ids.') : undefined;
  }

  #streamOf({ streamId }: TopicEntry): StreamEntry {
    return known(this.#view.state.streams.get(streamId));
  }

  /** Kafka's own stream, and then each other one that the name starts with. */
  #homes(name: string): Home[] {
    const homes = [{ stream: this.#ownStream, topic: name }];
    for (let at = name.indexOf('.'); at >= 0 && at < name.length - 1; at = name.indexOf('.', at + 1)) {
      const stream = name.slice(0, at);
      if (stream !== this.#ownStream && this.#view.state.streams.get(stream))
        homes.push({ stream, topic: name.slice(at + 1) });
    }
    return homes;
  }

  #resolve(name: string): TopicEntry | undefined {
    const { state } = this.#view;
    if (!SPELLABLE.test(name)) return undefined;
    const ids = BY_IDS.exec(name);
    if (ids) return state.findTopic({ streamId: Number(ids[1]), topicId: Number(ids[2]) });
    const fitsSince = (entry: TopicEntry) => Math.max(entry.namedIn ?? 0, this.#streamOf(entry).namedIn ?? 0);
    return this.#homes(name)
      .flatMap(({ stream, topic }) => state.streams.get(stream)?.topics.get(topic) ?? [])
      .sort((one, other) => fitsSince(one) - fitsSince(other) || one.createdAt - other.createdAt)[0];
  }

  #withId(topicId: string): TopicEntry | undefined {
    const entry = this.#byId.get(topicId);
    if (entry && this.exists(entry)) return entry;
    this.#follow();
    if (this.#isEveryIdKnown) return undefined;
    this.#byId = new Map(this.#view.topics.all().map((topic) => [topic.entry.identity, topic.entry]));
    this.#isEveryIdKnown = true;
    return this.#byId.get(topicId);
  }

  #follow(): void {
    const { commit } = this.#view.state;
    if (commit === this.#commit) return;
    this.#commit = commit;
    this.#byName = new BoundedMap(MAX_REMEMBERED);
    this.#isEveryIdKnown = false;
  }
}

export function forbidden(name: string | null): Refusal {
  return refusal(
    'topicAuthorizationFailed',
    `This user may not do that with the topic ${JSON.stringify(name)}.`,
  );
}

function unspellable(): Refusal {
  return refusal(
    'invalidTopic',
    "A topic's name has 1 to 249 letters, digits, dots, dashes and underscores.",
  );
}
