import assert from 'node:assert';
import { createHash } from 'node:crypto';
import { isLoginTokenName } from '../users/login-tokens.js';
import { Rights } from '../users/rights.js';
import type {
  Change,
  Cleanup,
  Created,
  Identified,
  Listing,
  OfTopic,
  Snapshot,
  StoredPartition,
  StoredToken,
  StoredUser,
  TopicOptions,
} from './changes.js';
import { Named } from './named.js';
import { VacatedNames } from './vacated-names.js';

export interface StreamEntry extends Created {
  readonly topics: Named<TopicEntry>;
}

export interface TopicEntry extends Created, Identified {
  readonly streamId: number;
  options: TopicOptions;
  partitions: readonly StoredPartition[];
  readonly groups: Named<Created>;
}

export interface UserEntry extends StoredUser {
  rights: Rights;
  /** Rises whenever its logins end. It is not stored, as no login outlives the process. */
  loginEpoch: number;
  readonly tokens: Map<string, StoredToken>;
}

/** Streams, topics, groups, users and tokens. The same changes always give the same state. */
export class CatalogState {
  /** How many changes have been applied. */
  commit = 0;
  /** No session at or above this was ever given out. */
  sessionsBelow = 1;
  readonly streams: Named<StreamEntry>;
  readonly users: Named<UserEntry>;
  readonly tokensByHash = new Map<string, { readonly user: UserEntry; readonly token: StoredToken }>();
  /** By the number of the change that asked for each, oldest first. */
  readonly cleanups: Map<number, Cleanup>;
  #vacatedNames: VacatedNames;

  constructor(snapshot?: Snapshot) {
    this.#vacatedNames = new VacatedNames(snapshot?.vacatedNames);
    this.streams = new Named([], snapshot?.streams.nextId);
    this.users = new Named([], snapshot?.users.nextId);
    this.cleanups = new Map(snapshot?.cleanups);
    if (snapshot === undefined) return;
    this.commit = snapshot.commit;
    this.sessionsBelow = snapshot.sessionsBelow;
    for (const stream of snapshot.streams.entries) {
      const topics = stream.topics.entries.map((topic) => ({
        ...topic,
        streamId: stream.id,
        groups: new Named(topic.groups.entries, topic.groups.nextId),
      }));
      this.streams.add({ ...stream, topics: new Named(topics, stream.topics.nextId) });
    }
    for (const user of snapshot.users.entries) this.#addUser(user, user.tokens);
  }

  snapshot(): Snapshot {
    const topicOf = (topic: TopicEntry) => ({
      ...created(topic),
      identity: topic.identity,
      options: topic.options,
      partitions: topic.partitions,
      groups: listing(topic.groups, created),
    });
    return {
      type: 'snapshot',
      commit: this.commit,
      sessionsBelow: this.sessionsBelow,
      streams: listing(this.streams, (stream) => ({
        ...created(stream),
        topics: listing(stream.topics, topicOf),
      })),
      users: listing(this.users, ({ rights: _, loginEpoch: __, ...user }) => ({
        ...user,
        tokens: [...user.tokens.values()],
      })),
      vacatedNames: this.#vacatedNames.snapshot(),
      cleanups: [...this.cleanups],
    };
  }

  findTopic({ streamId, topicId }: OfTopic): TopicEntry | undefined {
    return this.streams.get(streamId)?.topics.get(topicId);
  }

  /** False if the change is of a type that this release does not know. */
  apply(change: Change): boolean {
    if (change.type !== 'finishOwnCleanup') this.commit += 1;
    if ('cleanupId' in change) this.cleanups.delete(change.cleanupId);
    else if (change.type === 'reachSnapshot') this.#takeCounters(change.snapshot);
    else if (change.type === 'reserveSessions') this.sessionsBelow = change.below;
    else if (change.type === 'identifyTopics') this.#identifyTopics(change.seed);
    else if (change.type === 'createUser') this.#createUser(change.user);
    else if (change.type === 'createStream')
      this.streams.add({ ...created(change), namedIn: this.commit, topics: new Named() });
    else if ('userId' in change) return this.#applyToUser(known(this.users.get(change.userId)), change);
    else if ('topicId' in change) return this.#applyToTopic(known(this.findTopic(change)), change);
    else if ('streamId' in change)
      return this.#applyToStream(known(this.streams.get(change.streamId)), change);
    else return false;
    return true;
  }

  #applyToStream(stream: StreamEntry, change: Change): boolean {
    switch (change.type) {
      case 'renameStream':
        if (change.name !== stream.name) stream.namedIn = this.commit;
        this.streams.rename(stream, change.name);
        return true;
      case 'deleteStream':
        this.streams.delete(stream);
        this.cleanups.set(this.commit, { of: 'stream', streamId: stream.id });
        return true;
      case 'createTopic':
        stream.topics.add({
          ...created(change),
          namedIn: this.commit,
          streamId: stream.id,
          identity: change.identity,
          options: change.options,
          partitions: this.#newPartitions(change.partitionCount, change.createdAt),
          groups: new Named(),
        });
        return true;
      default:
        return false;
    }
  }

  #applyToTopic(topic: TopicEntry, change: Change): boolean {
    const { topics } = known(this.streams.get(topic.streamId));
    const ids = { streamId: topic.streamId, topicId: topic.id };
    switch (change.type) {
      case 'updateTopic':
        if (change.name !== topic.name) topic.namedIn = this.commit;
        topics.rename(topic, change.name);
        topic.options = change.options;
        return true;
      case 'deleteTopic':
        topics.delete(topic);
        this.cleanups.set(this.commit, { of: 'topic', ...ids });
        return true;
      case 'createPartitions':
        topic.partitions = topic.partitions.concat(
          this.#newPartitions(change.count, change.createdAt, change.incarnation),
        );
        return true;
      case 'deletePartitions': {
        const firstId = topic.partitions.length - change.count;
        const incarnations = topic.partitions.slice(firstId).map((partition) => partition.incarnation);
        topic.partitions = topic.partitions.slice(0, firstId);
        this.cleanups.set(this.commit, { of: 'partitions', ...ids, firstId, incarnations });
        return true;
      }
      case 'createGroup':
        topic.groups.add(created(change));
        return true;
      case 'deleteGroup':
        topic.groups.delete(known(topic.groups.get(change.groupId)));
        this.cleanups.set(this.commit, { of: 'group', ...ids, groupId: change.groupId });
        return true;
      default:
        return false;
    }
  }

  #applyToUser(user: UserEntry, change: Change): boolean {
    if ('endsLogins' in change && change.endsLogins) {
      user.loginEpoch += 1;
      this.#dropTokens(user, (token) => isLoginTokenName(token.name));
    }
    switch (change.type) {
      case 'updateUser':
        if (change.name !== user.name) this.#renameUser(user, change.name, change.at);
        user.status = change.status;
        return true;
      case 'setPassword':
        user.password = change.password;
        return true;
      case 'setPermissions':
        user.permissions = change.permissions;
        user.rights = new Rights(change.permissions);
        return true;
      case 'deleteUser':
        this.#dropTokens(user, () => true);
        this.users.delete(user);
        if (change.at !== undefined) this.#vacatedNames.vacate(user, change.at);
        return true;
      case 'createToken':
        this.#dropTokens(user, (token) => token.expiresAt <= change.createdAt);
        this.#addToken(user, change.token);
        return true;
      case 'deleteToken':
        this.#dropTokens(user, (token) => token.name === change.name);
        return true;
      default:
        return false;
    }
  }

  #identifyTopics(seed: string): void {
    for (const topic of this.streams.all().flatMap((stream) => stream.topics.all())) {
      const digits = createHash('sha256').update(`${seed} ${topic.streamId} ${topic.id}`).digest('hex');
      topic.identity ??= digits.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-4$3-8$4-$5');
    }
  }

  #newPartitions(count: number, createdAt: number, incarnation = this.commit): StoredPartition[] {
    return new Array(count).fill({ createdAt, incarnation });
  }

  #takeCounters({ commit, sessionsBelow, streams, users, vacatedNames }: Snapshot): void {
    this.commit = commit;
    this.sessionsBelow = sessionsBelow;
    this.#vacatedNames = new VacatedNames(vacatedNames);
    this.streams.skipTo(streams.nextId);
    for (const stream of streams.entries) {
      const own = known(this.streams.get(stream.id));
      own.namedIn = stream.namedIn;
      own.topics.skipTo(stream.topics.nextId);
      for (const { id, namedIn, groups } of stream.topics.entries) {
        const topic = known(own.topics.get(id));
        topic.namedIn = namedIn;
        topic.groups.skipTo(groups.nextId);
      }
    }
    this.users.skipTo(users.nextId);
    for (const { id, certifiedFrom } of users.entries)
      Object.assign(known(this.users.get(id)), { certifiedFrom });
  }

  #createUser(user: StoredUser): void {
    this.#addUser({ ...user, certifiedFrom: this.#vacatedNames.claim(user.name, user.id) }, []);
  }

  #renameUser(user: UserEntry, name: string, at: number | undefined): void {
    if (at !== undefined) this.#vacatedNames.vacate(user, at);
    this.users.rename(user, name);
    user.certifiedFrom = this.#vacatedNames.claim(name, user.id);
  }

  #addUser(stored: StoredUser, tokens: readonly StoredToken[]): void {
    const user: UserEntry = {
      ...stored,
      rights: new Rights(stored.permissions),
      loginEpoch: 0,
      tokens: new Map(),
    };
    this.users.add(user);
    for (const token of tokens) this.#addToken(user, token);
  }

  #addToken(user: UserEntry, token: StoredToken): void {
    user.tokens.set(token.name, token);
    this.tokensByHash.set(token.hash, { user, token });
  }

  #dropTokens(user: UserEntry, matches: (token: StoredToken) => boolean): void {
    for (const token of [...user.tokens.values()].filter(matches)) {
      user.tokens.delete(token.name);
      this.tokensByHash.delete(token.hash);
      this.#dropTokens(user, ({ parentHash }) => parentHash === token.hash);
    }
  }
}

function created({ id, name, createdAt, namedIn }: Created): Created {
  return { id, name, createdAt, ...(namedIn !== undefined && { namedIn }) };
}

function listing<Entry extends Created, Stored>(
  named: Named<Entry>,
  store: (entry: Entry) => Stored,
): Listing<Stored> {
  return { nextId: named.nextId, entries: named.all().map(store) };
}

export function known<Entry>(entry: Entry | undefined): Entry {
  assert(entry !== undefined, 'the catalog lacks something that it was known to hold');
  return entry;
}
