import type { ErrorCode } from '../wire/errors.js';

/** What the objects of a member, and of each thing that it lists, cost beside their bytes. */
export const MEMBER_BYTES = 1024;
const ENTRY_BYTES = 192;

export interface Protocol {
  readonly name: string;
  readonly metadata: Uint8Array;
}

/** What a member says of itself as it joins, and who it was then. */
export interface Profile {
  /** Set for a static member, which keeps its place when its process starts again. */
  readonly instanceId: string | null;
  readonly clientId: string;
  readonly host: string;
  readonly userId: number;
  readonly namespace: string | null;
  readonly sessionTimeoutMs: number;
  readonly rebalanceTimeoutMs: number;
  /** Its favourite first. */
  readonly protocols: readonly Protocol[];
  /** Those that a consumer subscribes to. */
  readonly topics: readonly string[];
}

export interface Joined {
  readonly errorCode: ErrorCode;
  readonly memberId: string;
  readonly generation?: number;
  readonly protocolType?: string;
  readonly protocolName?: string;
  readonly leaderId?: string;
  readonly skipsAssignment?: boolean;
  readonly members?: readonly { memberId: string; instanceId: string | null; metadata: Uint8Array }[];
}

export interface Synced {
  readonly errorCode: ErrorCode;
  readonly protocolType?: string;
  readonly protocolName?: string;
  readonly assignment?: Uint8Array;
}

export interface StoredMember {
  readonly id: string;
  profile: Profile;
  assignment: Uint8Array;
}

export interface Member extends StoredMember {
  /** It does not count while the member waits for one of the next two. */
  silentMs: number;
  onJoined: ((joined: Joined) => void) | undefined;
  onSynced: ((synced: Synced) => void) | undefined;
}

export function profileBytes({ instanceId, clientId, protocols, topics }: Profile): number {
  const textBytes = (text: string) => ENTRY_BYTES + 2 * text.length;
  return (
    MEMBER_BYTES +
    textBytes(instanceId ?? '') +
    textBytes(clientId) +
    protocols.reduce((sum, { name, metadata }) => sum + textBytes(name) + metadata.length, 0) +
    topics.reduce((sum, topic) => sum + textBytes(topic), 0)
  );
}

export function memberBytes({ profile, assignment }: StoredMember): number {
  return profileBytes(profile) + assignment.length;
}

export function metadataOf({ profile }: StoredMember, protocolName: string): Uint8Array | undefined {
  return profile.protocols.find(({ name }) => name === protocolName)?.metadata;
}

export function hasSameProtocols({ protocols: one }: Profile, { protocols: other }: Profile): boolean {
  const isSame = ({ name, metadata }: Protocol, at: number) =>
    name === other[at]?.name && Buffer.compare(metadata, other[at].metadata) === 0;
  return one.length === other.length && one.every(isSame);
}

export function hasSameTopics(one: Profile, other: Profile): boolean {
  return one.topics.toSorted().join() === other.topics.toSorted().join();
}

/** Of the protocols that all have, the one that most put first. */
export function electProtocol(profiles: readonly Profile[]): string | undefined {
  const namesOf = ({ protocols }: Profile) => protocols.map(({ name }) => name);
  let shared = profiles[0] ? namesOf(profiles[0]) : [];
  for (const profile of profiles) shared = shared.filter((name) => namesOf(profile).includes(name));
  const favourites = profiles.map((profile) => namesOf(profile).find((name) => shared.includes(name)));
  const votes = new Map(shared.map((name) => [name, favourites.filter((one) => one === name).length]));
  return shared.sort((one, other) => (votes.get(other) ?? 0) - (votes.get(one) ?? 0))[0];
}
