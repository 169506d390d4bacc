/** What a group needs from the world. It reads no clock and does no I/O of its own. */
export interface GroupIo<Client> {
  /** Any clock that does not step back. */
  nowMs(): number;
  /** A number that no earlier call returned. */
  nextGeneration(): number;
  /** The member may no longer read the partition, so its held polls there must end. */
  revoked(member: Member<Client>, partitionId: number): void;
  /** A remote member's progress is kept by another thread, so its partitions move only on `release`. */
  isRemote?(client: Client): boolean;
  /** A guess at whether a remote member's partition would have to wait for a commit. */
  seemsBusy?(partitionId: number): boolean;
}

export class Member<Client> {
  readonly id: number;
  client: Client;
  /** The partitions it may poll, ascending. */
  partitionIds: number[] = [];
  /** The last one `rotate` gave out, which a commit that names no partition is for. */
  currentPartitionId: number | undefined;

  constructor(id: number, client: Client) {
    this.id = id;
    this.client = client;
  }

  /** Its next partition in turn, for clients that leave the choice to the broker. */
  rotate(): number | undefined {
    const previous = this.currentPartitionId ?? -1;
    const next = this.partitionIds.find((id) => id > previous) ?? this.partitionIds[0];
    if (next !== undefined) this.currentPartitionId = next;
    return next;
  }
}

/** How far the owner of a partition has come. */
export interface Reading {
  readonly pollsInFlight: number;
  readonly polledOffset: number;
  readonly committedOffset: number;
}

/** Whether it has nothing left to commit. */
export function isSettled({ pollsInFlight, polledOffset, committedOffset }: Reading): boolean {
  return pollsInFlight === 0 && polledOffset <= committedOffset;
}

/** One member's hold on one partition. A move makes a new claim, so late news cannot touch it. */
export class Claim<Client> {
  readonly partitionId: number;
  readonly owner: Member<Client>;
  readonly generation: number;
  /**
   * The generation that the shards are told. A cluster's new dealer raises it, as the last one may have dealt the
   * partition on without any other node hearing of that.
   */
  fence: number;
  readonly isRemote: boolean;
  successor: Member<Client> | undefined;
  /** The generation at which it got a successor, or zero. From then on the owner may commit but not poll. */
  revokedAt = 0;
  deadlineMs = 0;
  pollsInFlight = 0;
  polledOffset = -1;
  committedOffset = -1;

  constructor(partitionId: number, owner: Member<Client>, generation: number, isRemote: boolean) {
    this.isRemote = isRemote;
    this.partitionId = partitionId;
    this.owner = owner;
    this.generation = generation;
    this.fence = generation;
  }

  get settled(): boolean {
    return !this.isRemote && isSettled(this);
  }

  /** `lastOffset` is -1 for a poll that failed or found nothing. */
  notePolled(lastOffset: number, autoCommitted: boolean): void {
    this.pollsInFlight -= 1;
    if (lastOffset > this.polledOffset) this.polledOffset = lastOffset;
    if (autoCommitted && lastOffset >= 0) this.committedOffset = lastOffset;
  }
}

/** Decides which member owns which partition, and when a partition may change hands. */
export class Group<Client> {
  /** In order of joining. */
  readonly members = new Map<Client, Member<Client>>();
  /** Changes whenever any member's `partitionIds` may have. */
  generation = 0;
  readonly #io: GroupIo<Client>;
  readonly #moveTimeoutMs: number;
  readonly #moving = new Set<Claim<Client>>();
  /** By partition id. Empty while there are no members. */
  #claims: Claim<Client>[] = [];
  #partitionCount: number;
  #nextMemberId = 0;

  constructor(partitionCount: number, moveTimeoutMs: number, io: GroupIo<Client>) {
    this.#partitionCount = partitionCount;
    this.#moveTimeoutMs = moveTimeoutMs;
    this.#io = io;
  }

  get claims(): readonly Claim<Client>[] {
    return this.#claims;
  }

  claimOn(partitionId: number): Claim<Client> | undefined {
    return this.#claims[partitionId];
  }

  /** Carries on from another's deal, whose `claims` are by partition id. The moves that were under way start again. */
  resume(
    members: readonly (readonly [id: number, client: Client])[],
    claims: readonly (readonly [memberId: number, generation: number, ...unknown[]])[],
  ): void {
    const byId = new Map(members.map(([id, client]) => [id, new Member(id, client)]));
    for (const member of byId.values()) {
      this.members.set(member.client, member);
      this.#nextMemberId = Math.max(this.#nextMemberId, member.id + 1);
    }
    this.#claims = claims.map(([memberId, generation], partitionId) =>
      this.#newClaim(partitionId, byId.get(memberId) as Member<Client>, generation),
    );
    this.#rebalance();
  }

  join(client: Client): Member<Client> {
    let member = this.members.get(client);
    if (member === undefined) {
      member = new Member(this.#nextMemberId++, client);
      this.members.set(client, member);
      this.#rebalance();
    }
    return member;
  }

  leave(clients: Iterable<Client>): void {
    const leavers = [...clients].flatMap((client) => this.members.get(client) ?? []);
    if (leavers.length === 0) return;
    for (const member of leavers) this.members.delete(member.client);
    const abandoned = this.#claims.filter((claim) => !this.#isMember(claim.owner));
    this.#rebalance();
    for (const claim of abandoned) this.#io.revoked(claim.owner, claim.partitionId);
  }

  resize(partitionCount: number): void {
    this.#partitionCount = partitionCount;
    this.#rebalance();
  }

  pollStarted(claim: Claim<Client>): void {
    claim.pollsInFlight += 1;
  }

  pollEnded(claim: Claim<Client>, lastOffset: number, autoCommitted: boolean): void {
    claim.notePolled(lastOffset, autoCommitted);
    this.#moveIfSettled(claim);
  }

  committed(claim: Claim<Client>, offset: number): void {
    claim.committedOffset = offset;
    this.#moveIfSettled(claim);
  }

  /** A remote owner has nothing left to commit. It may have been allowed to poll again since it said so. */
  release(partitionId: number, revokedAt: number): void {
    const claim = this.#claims[partitionId];
    if (claim?.revokedAt === revokedAt) this.#completeMove(claim);
  }

  /** After a purge there is nothing left to commit, so no move waits for it. */
  forgetProgress(): void {
    for (const claim of [...this.#claims]) {
      claim.polledOffset = -1;
      this.committed(claim, -1);
    }
  }

  /** Completes the moves whose old owner has had its time. */
  expireMoves(): void {
    if (this.#moving.size === 0) return;
    const nowMs = this.#io.nowMs();
    const overdue = [...this.#moving].filter((claim) => claim.deadlineMs <= nowMs);
    for (const claim of overdue) this.#completeMove(claim);
  }

  #moveIfSettled(claim: Claim<Client>): void {
    if (claim.successor !== undefined && claim.settled) this.#completeMove(claim);
  }

  #completeMove(claim: Claim<Client>): void {
    const { successor, partitionId } = claim;
    if (successor === undefined || !this.#moving.delete(claim)) return;
    this.generation = this.#io.nextGeneration();
    this.#claims[partitionId] = this.#newClaim(partitionId, successor);
    successor.partitionIds = [...successor.partitionIds, partitionId].sort((a, b) => a - b);
  }

  #newClaim(partitionId: number, owner: Member<Client>, generation = this.generation): Claim<Client> {
    return new Claim(partitionId, owner, generation, this.#io.isRemote?.(owner.client) ?? false);
  }

  #isMember(member: Member<Client>): boolean {
    return this.members.get(member.client) === member;
  }

  #rebalance(): void {
    this.generation = this.#io.nextGeneration();
    this.#moving.clear();
    const newlyRevoked: Claim<Client>[] = [];
    for (const member of this.members.values()) member.partitionIds = [];

    this.#claims = this.#deal().map((target, partitionId) => {
      const claim = this.#claims[partitionId];
      if (claim?.owner === target) {
        claim.successor = undefined;
        claim.revokedAt = 0;
        target.partitionIds.push(partitionId);
        return claim;
      }
      if (claim === undefined || claim.settled || !this.#isMember(claim.owner)) {
        target.partitionIds.push(partitionId);
        return this.#newClaim(partitionId, target);
      }
      if (claim.successor === undefined) {
        claim.revokedAt = this.generation;
        claim.deadlineMs = this.#io.nowMs() + this.#moveTimeoutMs;
        newlyRevoked.push(claim);
      }
      claim.successor = target;
      this.#moving.add(claim);
      return claim;
    });

    // Last, because a cancelled poll may report its end before `revoked` returns.
    for (const claim of newlyRevoked) this.#io.revoked(claim.owner, claim.partitionId);
  }

  /** Each partition's owner-to-be: an even deal that leaves as many as it can where they are. */
  #deal(): Member<Client>[] {
    if (this.members.size === 0) return [];
    const hands = new Map([...this.members.values()].map((member) => [member, [] as number[]]));
    const spare: number[] = [];
    for (let id = 0; id < this.#partitionCount; id++) {
      const claim = this.#claims[id];
      const hand = claim && ((claim.successor && hands.get(claim.successor)) ?? hands.get(claim.owner));
      (hand ?? spare).push(id);
    }

    const fullestFirst = [...hands].sort(([, a], [, b]) => b.length - a.length);
    const share = (rank: number) => Math.ceil((this.#partitionCount - rank) / hands.size);
    const busy = (id: number) => {
      const claim = this.#claims[id];
      return Number(claim?.isRemote ? this.#io.seemsBusy?.(id) === true : claim?.settled === false);
    };
    fullestFirst.forEach(([, hand], rank) => {
      // Give up first what can move without waiting for a commit.
      hand.sort((a, b) => busy(b) - busy(a));
      for (const id of hand.splice(share(rank))) spare.push(id);
    });

    const targets = new Array<Member<Client>>(this.#partitionCount);
    fullestFirst.forEach(([member, hand], rank) => {
      for (const id of hand.concat(spare.splice(0, share(rank) - hand.length))) targets[id] = member;
    });
    return targets;
  }
}
