import type { Permissions } from '../../protocol/records.js';

export const Right = {
  readServers: 1,
  manageServers: 2,
  readUsers: 4,
  manageUsers: 8,
  readStream: 16,
  manageStream: 32,
  readTopic: 64,
  manageTopic: 128,
  pollMessages: 256,
  sendMessages: 512,
  /** Either will do. */
  pollOrSendMessages: 768,
} as const;
export type Right = (typeof Right)[keyof typeof Right];

const READ_TOPIC = Right.readTopic | Right.pollMessages;
const MANAGE_TOPIC = Right.manageTopic | READ_TOPIC | Right.sendMessages;
const READ_STREAM = Right.readStream | READ_TOPIC;
const MANAGE_STREAM = Right.manageStream | READ_STREAM | MANAGE_TOPIC;
const WRITE = Right.sendMessages | Right.manageUsers | Right.manageServers;

/** What each flag of Iggy's permissions grants, at whatever level it is set. */
const GRANTS = Object.entries({
  readServers: Right.readServers,
  manageServers: Right.manageServers | Right.readServers,
  readUsers: Right.readUsers,
  manageUsers: Right.manageUsers | Right.readUsers,
  readStream: READ_STREAM,
  readStreams: READ_STREAM,
  manageStream: MANAGE_STREAM,
  manageStreams: MANAGE_STREAM,
  readTopic: READ_TOPIC,
  readTopics: READ_TOPIC,
  manageTopic: MANAGE_TOPIC,
  manageTopics: MANAGE_TOPIC,
  pollMessages: Right.pollMessages,
  sendMessages: Right.sendMessages,
});

function grantedBy(flags: object): number {
  return GRANTS.reduce((all, [flag, rights]) => (Reflect.get(flags, flag) === true ? all | rights : all), 0);
}

/** A user's permissions as bit sets. A right held at one level holds for everything below it. */
export class Rights {
  /** Whether it may send messages anywhere, or manage users or the server. */
  readonly mayWrite: boolean;
  readonly #global: number;
  readonly #streams = new Map<number, { rights: number; topics: Map<number, number> }>();

  constructor(permissions: Permissions | undefined) {
    this.#global = grantedBy(permissions?.global ?? {});
    for (const stream of permissions?.streams ?? []) {
      const topics = new Map(stream.topics.map((topic) => [topic.topicId, grantedBy(topic)]));
      this.#streams.set(stream.streamId, { rights: grantedBy(stream), topics });
    }
    const below = [...this.#streams.values()].flatMap(({ rights, topics }) => [rights, ...topics.values()]);
    this.mayWrite = [this.#global, ...below].some((rights) => (rights & WRITE) !== 0);
  }

  has(right: Right, streamId?: number, topicId?: number): boolean {
    if ((this.#global & right) !== 0) return true;
    const stream = streamId === undefined ? undefined : this.#streams.get(streamId);
    if (stream === undefined) return false;
    const ofTopic = topicId === undefined ? 0 : (stream.topics.get(topicId) ?? 0);
    return ((stream.rights | ofTopic) & right) !== 0;
  }

  /** Whether any right is held on the stream or in it; or, given a topic, on that. */
  reaches(streamId: number, topicId?: number): boolean {
    // Every right on a stream or a topic includes one of these.
    if (this.has(Right.pollOrSendMessages, streamId, topicId)) return true;
    return topicId === undefined && [...(this.#streams.get(streamId)?.topics.values() ?? [])].some(Boolean);
  }

  equals(other: Rights): boolean {
    return this.#global === other.#global && this.#isWithin(other) && other.#isWithin(this);
  }

  #isWithin(other: Rights): boolean {
    return [...this.#streams].every(([streamId, { rights, topics }]) => {
      const theirs = other.#streams.get(streamId);
      return theirs?.rights === rights && [...topics].every(([id, held]) => theirs.topics.get(id) === held);
    });
  }
}
