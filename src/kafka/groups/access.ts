/** Galgo has no rights on groups, so they follow from those on the topics that a group reads. */
import type { Client } from '../../core/clients/client.js';
import { Right } from '../../core/users/rights.js';
import type { TopicFinder } from '../handler.js';
import { ErrorCode, refuse } from '../wire/errors.js';
import type { ClassicGroup } from './group.js';
import type { Profile } from './member.js';

function readsEverything({ user, namespace }: Client): boolean {
  return namespace === undefined && user?.rights.has(Right.pollMessages) === true;
}

function isOwn({ user, namespace }: Client, profile: Profile): boolean {
  return profile.userId === user?.id && profile.namespace === (namespace ?? null);
}

export function refuseGroup(): never {
  return refuse('groupAuthorizationFailed', 'This user may not read what the group reads.');
}

export class GroupAccess {
  readonly #topics: TopicFinder;

  constructor(topics: TopicFinder) {
    this.#topics = topics;
  }

  /** To join, see or change it, a user must be allowed to read all that other users' members do. */
  mayUse(client: Client, group: ClassicGroup | undefined): boolean {
    if (group === undefined || readsEverything(client)) return true;
    const others = [...group.members.values()].flatMap(({ profile }) =>
      isOwn(client, profile) ? [] : profile,
    );
    const names = new Set(others.flatMap(({ topics }) => topics));
    return (
      others.every(({ topics }) => topics.length > 0) &&
      [...names].every((name) => this.#mayRead(client, name))
    );
  }

  check(client: Client, group: ClassicGroup | undefined): void {
    if (!this.mayUse(client, group)) refuseGroup();
  }

  /** A member that may read none of its topics would only hold their partitions back from the others. */
  checkSubscription(client: Client, { topics }: Profile): void {
    if (!readsEverything(client) && !topics.some((name) => this.#mayRead(client, name))) refuseGroup();
  }

  owns(client: Client, group: ClassicGroup | undefined, memberId: string): boolean {
    const profile = group?.members.get(memberId)?.profile;
    return profile !== undefined && isOwn(client, profile);
  }

  /** For the requests that come often, where it looks at one member and not at all. */
  checkMember(client: Client, group: ClassicGroup | undefined, memberId: string): void {
    const profile = group?.members.get(memberId)?.profile;
    if (profile && isOwn(client, profile)) this.checkSubscription(client, profile);
    else this.check(client, group);
  }

  #mayRead(client: Client, name: string): boolean {
    const topic = this.#topics.find(client, { name }, Right.pollMessages);
    return !('errorCode' in topic) || topic.errorCode === ErrorCode.unknownTopicOrPartition;
  }
}
