/** One group under Kafka's classic protocol. It does no I/O and reads no clock: time arrives through `elapse`. */
import { ErrorCode } from '../wire/errors.js';
import { NO_BYTES } from '../wire/fields.js';
import {
  electProtocol,
  hasSameProtocols,
  hasSameTopics,
  type Joined,
  MEMBER_BYTES,
  type Member,
  memberBytes,
  metadataOf,
  type Profile,
  profileBytes,
  type StoredMember,
  type Synced,
} from './member.js';

export const MAX_GROUP_BYTES = 16 * 1024 * 1024;

export type GroupState = 'Empty' | 'PreparingRebalance' | 'CompletingRebalance' | 'Stable';

export interface GroupHost {
  /** How long the first member of an empty group waits for others. */
  readonly initialDelayMs: number;
  /** Never the same twice, on any node. */
  newMemberId(prefix: string): string;
  /** Takes bytes from what all groups share, or with a negative number gives them back. */
  tryCharge(bytes: number): boolean;
  /** The group has become stable or empty, or a stable one has changed. */
  settled(group: ClassicGroup): void;
}

/** How a request says which member it is from. */
export interface Claimant {
  readonly memberId: string;
  readonly instanceId: string | null;
}

export interface InGeneration extends Claimant {
  readonly generation: number;
}

export interface JoinRequest {
  /** Empty for a newcomer. */
  readonly memberId: string;
  readonly protocolType: string;
  readonly profile: Profile;
  /** A newcomer is first only told its id, so that one which gives up and tries again leaves no ghost. */
  readonly takesIdFirst: boolean;
  /** A leader can be told to assign nothing. */
  readonly canSkipAssignment: boolean;
}

export interface SyncRequest extends InGeneration {
  readonly protocolType: string | null;
  readonly protocolName: string | null;
  readonly assignments: readonly { readonly memberId: string; readonly assignment: Uint8Array }[];
}

/** A stable or an empty group, from which another node can carry on. */
export interface GroupSnapshot {
  readonly id: string;
  readonly generation: number;
  readonly protocolType: string;
  readonly protocolName: string;
  readonly leaderId: string;
  readonly members: readonly StoredMember[];
}

export class ClassicGroup {
  readonly id: string;
  state: GroupState = 'Empty';
  generation = 0;
  protocolType = '';
  protocolName = '';
  /** How long it has been in its state. */
  stateMs = 0;
  readonly members = new Map<string, Member>();
  readonly #host: GroupHost;
  readonly #byInstance = new Map<string | null, Member>();
  /** The ids that newcomers were told, with how long each may still take to use its own. */
  readonly #offeredIds = new Map<string, number>();
  #leaderId = '';
  #delayMs = 0;
  #bytes = 0;

  constructor(id: string, host: GroupHost) {
    this.id = id;
    this.#host = host;
  }

  get isUnused(): boolean {
    return this.state === 'Empty' && this.#offeredIds.size === 0;
  }

  /** `reply` is called once, perhaps before this returns. */
  join(request: JoinRequest, reply: (joined: Joined) => void): void {
    const { memberId, profile } = request;
    const { instanceId } = profile;
    const isNewcomer = memberId === '' || (this.#offeredIds.has(memberId) && instanceId === null);
    const known = isNewcomer ? this.#byInstance.get(instanceId) : this.#find({ memberId, instanceId });
    let errorCode: ErrorCode;
    if (typeof known === 'number') errorCode = known;
    else if (!this.#agrees(request, known)) errorCode = ErrorCode.inconsistentGroupProtocol;
    else if (known === undefined) errorCode = this.#admit(request, reply);
    else errorCode = isNewcomer ? this.#replace(known, request, reply) : this.#rejoin(known, request, reply);
    if (errorCode !== ErrorCode.none) reply({ errorCode, memberId });
  }

  /** `reply` is called once, perhaps before this returns. */
  sync(request: SyncRequest, reply: (synced: Synced) => void): void {
    const member = this.#hear(request);
    const errorCode = typeof member === 'number' ? member : this.#objectionTo(request);
    if (typeof member === 'number' || errorCode !== ErrorCode.none) {
      reply({ errorCode });
      return;
    }
    this.#endWaits(member, ErrorCode.rebalanceInProgress);
    member.onSynced = reply;
    if (this.state === 'Stable') this.#answerSync(member);
    else if (member.id === this.#leaderId) this.#assign(member, request);
  }

  heartbeat(request: InGeneration): ErrorCode {
    const member = this.#hear(request);
    if (typeof member === 'number') return member;
    return this.state === 'PreparingRebalance' ? ErrorCode.rebalanceInProgress : ErrorCode.none;
  }

  /** Members commit until a new generation is dealt. Others may only while there are no members. */
  admitCommit(request: InGeneration): ErrorCode {
    if (request.generation < 0 && this.state === 'Empty') return ErrorCode.none;
    const member = this.#hear(request);
    if (typeof member === 'number') return member;
    return this.state === 'CompletingRebalance' ? ErrorCode.rebalanceInProgress : ErrorCode.none;
  }

  /** An administrator names a static member by its instance alone. */
  leave({ memberId, instanceId }: Claimant): ErrorCode {
    if (this.#withdrawOffer(memberId)) {
      this.#dealIfReady();
      return ErrorCode.none;
    }
    const member = this.#find({
      memberId: memberId || (this.#byInstance.get(instanceId)?.id ?? ''),
      instanceId,
    });
    if (typeof member === 'number') return member;
    this.#remove(member, ErrorCode.unknownMemberId);
    this.#rebalance();
    return ErrorCode.none;
  }

  /** The connection that waits for `reply` has ended. Its member stays until its session does. */
  abandon(reply: Member['onJoined' | 'onSynced']): void {
    for (const member of this.members.values())
      if (member.onJoined === reply || member.onSynced === reply)
        this.#endWaits(member, ErrorCode.notCoordinator);
  }

  elapse(ms: number): void {
    this.stateMs += ms;
    for (const [id, leftMs] of this.#offeredIds) {
      if (leftMs < ms) this.#withdrawOffer(id);
      else this.#offeredIds.set(id, leftMs - ms);
    }
    const isOverdue = this.#isOverdue;
    const count = this.members.size;
    for (const member of this.members.values()) {
      if (member.onJoined || member.onSynced) continue;
      member.silentMs += ms;
      // A static member that misses a rebalance is still dealt its share.
      const isLate =
        isOverdue && (this.state === 'CompletingRebalance' || member.profile.instanceId === null);
      if (isLate || member.silentMs > member.profile.sessionTimeoutMs)
        this.#remove(member, ErrorCode.unknownMemberId);
    }
    if (this.members.size < count) this.#rebalance(isOverdue && this.state === 'PreparingRebalance');
    else this.#dealIfReady(isOverdue);
  }

  /** Answers all that wait, and gives back its bytes. It is of no use afterwards. */
  dissolve(): void {
    for (const member of this.members.values()) this.#endWaits(member, ErrorCode.notCoordinator);
    this.#charge(-this.#bytes);
  }

  snapshot(): GroupSnapshot {
    const { id, generation, protocolType, protocolName } = this;
    const members = Array.from(this.members.values(), ({ id, profile, assignment }) => ({
      id,
      profile,
      assignment,
    }));
    return { id, generation, protocolType, protocolName, leaderId: this.#leaderId, members };
  }

  /** For a group that is unused. Without room it stays so, and the members join again. */
  restore({ generation, protocolType, protocolName, leaderId, members }: GroupSnapshot): void {
    if (
      members.length === 0 ||
      this.#charge(members.reduce((sum, member) => sum + memberBytes(member), 0)) !== ErrorCode.none
    )
      return;
    Object.assign(this, { generation, protocolType, protocolName });
    this.#leaderId = leaderId;
    for (const member of members) this.#add(member);
    this.#enter('Stable');
  }

  get #isOverdue(): boolean {
    if (this.state === 'Stable' || this.state === 'Empty') return false;
    return [...this.members.values()].every(({ profile }) => this.stateMs > profile.rebalanceTimeoutMs);
  }

  #find({ memberId, instanceId }: Claimant): Member | ErrorCode {
    const member = instanceId === null ? this.members.get(memberId) : this.#byInstance.get(instanceId);
    if (member === undefined) return ErrorCode.unknownMemberId;
    return member.id === memberId ? member : ErrorCode.fencedInstanceId;
  }

  #hear(request: InGeneration): Member | ErrorCode {
    const member = this.#find(request);
    if (typeof member === 'number') return member;
    if (request.generation !== this.generation) return ErrorCode.illegalGeneration;
    member.silentMs = 0;
    return member;
  }

  #objectionTo({ protocolType, protocolName }: SyncRequest): ErrorCode {
    if (protocolType !== null && protocolType !== this.protocolType)
      return ErrorCode.inconsistentGroupProtocol;
    if (protocolName !== null && protocolName !== this.protocolName)
      return ErrorCode.inconsistentGroupProtocol;
    return this.state === 'PreparingRebalance' ? ErrorCode.rebalanceInProgress : ErrorCode.none;
  }

  /** What the group would speak with `profile` in the place of `former`. */
  #protocolWith(profile: Profile, former: Member | undefined): string | undefined {
    const profiles = Array.from(this.members.values(), (member) =>
      member === former ? profile : member.profile,
    );
    return electProtocol(former ? profiles : [...profiles, profile]);
  }

  #agrees({ protocolType, profile }: JoinRequest, former: Member | undefined): boolean {
    if (protocolType === '' || (this.members.size > 0 && protocolType !== this.protocolType)) return false;
    const namesOf = ({ protocols }: Profile) => protocols.map(({ name }) => name).join();
    return (
      (former && namesOf(former.profile) === namesOf(profile)) ||
      this.#protocolWith(profile, former) !== undefined
    );
  }

  #admit(
    { memberId, protocolType, profile, takesIdFirst }: JoinRequest,
    reply: (joined: Joined) => void,
  ): ErrorCode {
    const id = memberId || this.#host.newMemberId(profile.instanceId ?? profile.clientId);
    const isOffer = memberId === '' && takesIdFirst && profile.instanceId === null;
    const refused = this.#charge(isOffer ? MEMBER_BYTES : profileBytes(profile));
    if (refused !== ErrorCode.none) return refused;
    if (isOffer) {
      this.#offeredIds.set(id, profile.sessionTimeoutMs);
      reply({ errorCode: ErrorCode.memberIdRequired, memberId: id });
      return ErrorCode.none;
    }
    this.#withdrawOffer(id);
    this.protocolType = protocolType;
    this.#add({ id, profile, assignment: NO_BYTES }).onJoined = reply;
    this.#rebalance();
    return ErrorCode.none;
  }

  #rejoin(member: Member, request: JoinRequest, reply: (joined: Joined) => void): ErrorCode {
    const profile = { ...request.profile, instanceId: member.profile.instanceId };
    const isSame = hasSameProtocols(member.profile, profile);
    const refused = this.#charge(profileBytes(profile) - profileBytes(member.profile));
    if (refused !== ErrorCode.none) return refused;
    this.#endWaits(member, ErrorCode.rebalanceInProgress);
    member.profile = profile;
    member.onJoined = reply;
    // One that has only missed the answer gets it again. A leader joins to have the partitions dealt anew.
    const missedAnswer =
      this.state === 'CompletingRebalance' || (this.state === 'Stable' && member.id !== this.#leaderId);
    if (isSame && missedAnswer) this.#answerJoin(member);
    else this.#rebalance();
    return ErrorCode.none;
  }

  /** A static member's new process takes over its assignment, and the old one is fenced. */
  #replace(
    former: Member,
    { profile, canSkipAssignment }: JoinRequest,
    reply: (joined: Joined) => void,
  ): ErrorCode {
    const refused = this.#charge(profileBytes(profile) - profileBytes(former.profile));
    if (refused !== ErrorCode.none) return refused;
    const changesNothing =
      this.state === 'Stable' &&
      hasSameTopics(former.profile, profile) &&
      this.#protocolWith(profile, former) === this.protocolName;
    this.#endWaits(former, ErrorCode.fencedInstanceId);
    this.members.delete(former.id);
    const member = this.#add({
      id: this.#host.newMemberId(profile.instanceId ?? ''),
      profile,
      assignment: former.assignment,
    });
    const wasLeader = former.id === this.#leaderId;
    if (wasLeader) this.#leaderId = member.id;
    member.onJoined = reply;
    if (!changesNothing) {
      this.#rebalance();
      return ErrorCode.none;
    }
    // A stable group would pass over a new assignment, so a leader that cannot skip one must not know that it leads.
    const asLeader = canSkipAssignment ? { skipsAssignment: true } : { leaderId: former.id, members: [] };
    this.#answerJoin(member, wasLeader ? asLeader : {});
    this.#host.settled(this);
    return ErrorCode.none;
  }

  #add(stored: StoredMember): Member {
    const member = { ...stored, silentMs: 0, onJoined: undefined, onSynced: undefined };
    this.members.set(member.id, member);
    if (member.profile.instanceId !== null) this.#byInstance.set(member.profile.instanceId, member);
    return member;
  }

  #remove(member: Member, errorCode: ErrorCode): void {
    this.#endWaits(member, errorCode);
    this.members.delete(member.id);
    this.#byInstance.delete(member.profile.instanceId);
    this.#charge(-memberBytes(member));
  }

  #withdrawOffer(id: string): boolean {
    if (!this.#offeredIds.delete(id)) return false;
    this.#charge(-MEMBER_BYTES);
    return true;
  }

  #rebalance(isOverdue = false): void {
    if (this.state !== 'PreparingRebalance') {
      this.#delayMs = this.state === 'Empty' ? this.#host.initialDelayMs : 0;
      this.#enter('PreparingRebalance');
      for (const member of this.members.values())
        if (member.onSynced) this.#endWaits(member, ErrorCode.rebalanceInProgress);
    }
    this.#dealIfReady(isOverdue);
  }

  #dealIfReady(isOverdue = false): void {
    if (this.state !== 'PreparingRebalance') return;
    const members = [...this.members.values()];
    const joined = members.filter((member) => member.onJoined);
    const hasAll =
      joined.length === members.length && this.#offeredIds.size === 0 && this.stateMs >= this.#delayMs;
    if (members.length > 0 && (joined.length === 0 || !(hasAll || isOverdue))) return;
    this.generation += 1;
    this.protocolName = electProtocol(members.map(({ profile }) => profile)) ?? '';
    this.#leaderId = (joined.find(({ id }) => id === this.#leaderId) ?? joined[0])?.id ?? '';
    this.#enter(members.length > 0 ? 'CompletingRebalance' : 'Empty');
    for (const member of joined) this.#answerJoin(member);
    if (members.length === 0) this.#host.settled(this);
  }

  #assign(leader: Member, { assignments }: SyncRequest): void {
    const given = new Map(assignments.map(({ memberId, assignment }) => [memberId, assignment]));
    const members = [...this.members.values()];
    const refused = this.#charge(
      members.reduce((sum, { id, assignment }) => sum + (given.get(id)?.length ?? 0) - assignment.length, 0),
    );
    if (refused !== ErrorCode.none) {
      this.#endWaits(leader, refused);
      this.#rebalance();
      return;
    }
    for (const member of members) member.assignment = given.get(member.id) ?? NO_BYTES;
    this.#enter('Stable');
    this.#host.settled(this);
    for (const member of members) this.#answerSync(member);
  }

  #answerJoin(member: Member, overrides: Partial<Joined> = {}): void {
    const { generation, protocolType, protocolName } = this;
    const leaderId = this.#leaderId;
    const members = Array.from(member.id === leaderId ? this.members.values() : [], (each) => ({
      memberId: each.id,
      instanceId: each.profile.instanceId,
      metadata: metadataOf(each, protocolName) ?? NO_BYTES,
    }));
    const { onJoined } = member;
    member.onJoined = undefined;
    member.silentMs = 0;
    onJoined?.({
      errorCode: ErrorCode.none,
      memberId: member.id,
      generation,
      protocolType,
      protocolName,
      leaderId,
      members,
      ...overrides,
    });
  }

  #answerSync(member: Member): void {
    const { protocolType, protocolName } = this;
    const { onSynced, assignment } = member;
    member.onSynced = undefined;
    onSynced?.({ errorCode: ErrorCode.none, protocolType, protocolName, assignment });
  }

  #endWaits(member: Member, errorCode: ErrorCode): void {
    const { onJoined, onSynced } = member;
    member.onJoined = undefined;
    member.onSynced = undefined;
    member.silentMs = 0;
    onJoined?.({ errorCode, memberId: member.id });
    onSynced?.({ errorCode });
  }

  #enter(state: GroupState): void {
    this.state = state;
    this.stateMs = 0;
  }

  /** Clients give up on a group that is too large, and try again when the broker is short of memory. */
  #charge(bytes: number): ErrorCode {
    if (this.#bytes + bytes > MAX_GROUP_BYTES) return ErrorCode.groupMaxSizeReached;
    if (!this.#host.tryCharge(bytes)) return ErrorCode.coordinatorNotAvailable;
    this.#bytes += bytes;
    return ErrorCode.none;
  }
}
