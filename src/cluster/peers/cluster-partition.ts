import { BoundedMap } from '../../base/bounded-map.js';
import { ignore } from '../../base/errors.js';
import { BrokerError } from '../../protocol/errors.js';
import type { PolledMessages, SentMessages } from '../../protocol/message-data.js';
import type { Fetchable } from '../../shards/link/fetch.js';
import { MAX_NAMED_KEYS, type RemotePartition } from '../../shards/link/remote-partition.js';
import type { Watched, Watcher } from '../../shards/link/watcher.js';
import type {
  Appended,
  ArchiveUpkeep,
  HeldPoll,
  Listener,
  Partition,
  PartitionSettings,
  PartitionSpec,
  Placement,
  PollBounds,
  PollQuery,
  Recovered,
} from '../../shards/partitions.js';
import type { NodeId } from '../../shards/roles.js';
import { Courier, type CourierOwner } from './courier.js';
import {
  AppendErrand,
  type ErrandHost,
  NamedErrand,
  PollErrand,
  ReadErrand,
  WatchErrand,
} from './errands.js';
import { type Figures, figuresOf, type LeaderCallName, type Location } from './forwarded.js';
import type { Forwarder } from './forwarder.js';
import { ForeignLeader, type Leader, LocalLeader } from './leaders.js';
import { NextPolls } from './next-polls.js';
import { epochOf, leaderOf, type Route } from './routes.js';

const OWN_RUN = 'own';
/** Those that read or move the stored offset of the consumer that they name first. */
const OFFSET_CALLS: ReadonlySet<LeaderCallName> = new Set([
  'storedOffset',
  'position',
  'storeOffset',
  'commit',
  'storeNamedOffset',
  'deleteOffset',
]);

/** What the partitions of one thread share. */
export interface ClusterHost {
  readonly routes: Float64Array;
  readonly selfId: NodeId;
  readonly holdMs: number;
  nameOf(node: NodeId): string;
  seek(partition: ClusterPartition): void;
  forget(partition: ClusterPartition): void;
}

type Values<Name extends LeaderCallName> = Parameters<Partition[Name]>;
type Outcome<Name extends LeaderCallName> = Promise<Awaited<ReturnType<Partition[Name]>>>;

/** A partition whose calls go to its leader, on this node or another. */
export class ClusterPartition implements Partition, Fetchable, Watcher, CourierOwner<Leader>, ErrandHost {
  readonly spec: PartitionSpec;
  readonly local: RemotePartition;
  readonly placement: Placement;
  readonly opened: Promise<undefined>;
  readonly courier: Courier<Leader> = new Courier(this);
  deduplicates: boolean;
  onRecovered: ((recovered: Recovered) => void) | undefined;
  readonly #host: ClusterHost;
  #leader: Leader | undefined;
  /** That under which `#leader` was found. */
  #route: Route = 0;
  #knownEpoch = 0;
  /** As a leader on another node last told them. */
  #figures: Figures | undefined;
  /** What the newest leader that led from its own recovery found, and in which of its runs. */
  #recovery: { readonly run: string; readonly found: Recovered } | undefined;
  #namedKeys: BoundedMap<number, true> | undefined;
  #nextPolls: NextPolls | undefined;
  #isDestroyed = false;

  constructor(host: ClusterHost, spec: PartitionSpec, local: RemotePartition) {
    this.#host = host;
    this.spec = spec;
    this.local = local;
    this.placement = local.placement;
    this.deduplicates = spec.settings.deduplicate;
    // What this node's copy found says nothing of what readers have seen.
    this.opened = local.opened.then(() => undefined);
  }

  get route(): Route {
    return this.#isDestroyed ? 0 : (this.#host.routes[this.placement.row] as Route);
  }

  get leader(): Leader | undefined {
    return this.#route === this.route && this.#leader?.isOpen ? this.#leader : undefined;
  }

  get isLedHere(): boolean {
    const leader = leaderOf(this.route);
    return leader !== 0 && leader === this.#host.selfId;
  }

  get isLocated(): boolean {
    return this.leader !== undefined;
  }

  /** A leader on this node is sought even with no call waiting, as its figures are read without asking. */
  get isSeeking(): boolean {
    return this.courier.isHolding || (this.isLedHere && !this.isLocated);
  }

  get leadershipEpoch(): number {
    return Math.max(epochOf(this.route), this.#knownEpoch);
  }

  get holdMs(): number {
    return this.#isDestroyed ? 0 : this.#host.holdMs;
  }

  doubt(leader: Leader): void {
    if (this.#leader !== leader) return;
    this.#leader = undefined;
    if (leader.isLocal) this.seek();
  }

  seek(): void {
    this.#host.seek(this);
  }

  leaderless(): BrokerError {
    if (this.#isDestroyed) return new BrokerError('partitionNotFound', 'The partition was deleted.');
    const leader = leaderOf(this.route);
    const state =
      leader === 0
        ? 'has no leader'
        : `is led by node ${this.#host.nameOf(leader)}, which cannot be reached or takes no requests now`;
    return new BrokerError('notLeader', `Partition ${this.spec.partitionId} ${state}. Nothing was done.`);
  }

  /** Asks this node's shard whether it leads. A new leader answers once its figures are real. */
  async locateHere(): Promise<Location | undefined> {
    const { local, route } = this;
    if (!this.isLedHere) return undefined;
    if (!this.leader?.isLocal) {
      try {
        await this.#noteOwnRecovery();
      } catch (error) {
        // Any other failure is the partition's own, and its calls should hear it.
        if (error instanceof BrokerError && error.code === 'notLeader') return undefined;
      }
      if (!this.leader?.isLocal) this.#found(route, new LocalLeader(local));
    }
    const recovered =
      this.#recovery?.run === OWN_RUN ? await this.#stillRewound(this.#recovery.found) : undefined;
    return [local.handle, epochOf(route), figuresOf(local), recovered];
  }

  /**
   * What readers have seen is lost only if every copy lost it, and then one leads from the log that it found at its
   * start. Stored offsets past that log's end are the sign. Without it there is no guard, as clients may poll through
   * one node and commit through another.
   */
  async #noteOwnRecovery(): Promise<void> {
    const { local } = this;
    const { epochs, nextOffset } = await local.position(0, []);
    const found = await local.opened;
    if (found === undefined || found.nextOffset !== (epochs.at(-1)?.startOffset ?? nextOffset)) return;
    const recovered = await this.#stillRewound(found);
    if (recovered.rewoundKeys.length > 0) this.#noteRecovery(OWN_RUN, recovered);
  }

  /** For a thread that asks late: a consumer that has committed since has found its feet. */
  async #stillRewound({ nextOffset, rewoundKeys }: Recovered): Promise<Recovered> {
    const stored = await Promise.all(rewoundKeys.map((key) => this.local.storedOffset(key).catch(ignore)));
    return {
      nextOffset,
      rewoundKeys: rewoundKeys.filter((_, index) => (stored[index] ?? -1) + 1 === nextOffset),
    };
  }

  #noteRecovery(run: string, found: Recovered): void {
    if (run === this.#recovery?.run) return;
    this.#recovery = { run, found };
    this.onRecovered?.(found);
  }

  wouldSkip({ consumerKey, strategy, value }: PollQuery): boolean {
    const found = this.#recovery?.found;
    return (
      strategy === 'offset' && found?.rewoundKeys.includes(consumerKey) === true && value > found.nextOffset
    );
  }

  locatedAt(route: Route, forwarder: Forwarder, [handle, epoch, figures, recovered]: Location): void {
    this.#noteFigures(figures);
    this.#knownEpoch = Math.max(this.#knownEpoch, epoch);
    if (recovered?.rewoundKeys.length)
      this.#noteRecovery(`${forwarder.node}/${forwarder.incarnation}`, recovered);
    if (this.leader === undefined)
      this.#found(route, new ForeignLeader(forwarder, handle, this.arena, this.#noteFigures));
  }

  readonly #noteFigures = (figures: Figures): void => {
    this.#figures = figures;
  };

  #found(route: Route, leader: Leader): void {
    if (route !== this.route) return;
    this.#route = route;
    this.#leader = leader;
    this.#namedKeys = undefined;
    if (leader.isLocal) this.#figures = undefined;
    this.courier.advance();
  }

  get #told(): Figures | undefined {
    return this.#figures && !this.isLedHere ? this.#figures : undefined;
  }

  get firstOffset(): number {
    return this.#told?.[0] ?? this.local.firstOffset;
  }

  get nextOffset(): number {
    return this.#told?.[1] ?? this.local.nextOffset;
  }

  get sizeBytes(): number {
    return this.#told?.[2] ?? this.local.sizeBytes;
  }

  get segmentCount(): number {
    return this.#told?.[3] ?? this.local.segmentCount;
  }

  get messageCount(): number {
    return this.#told?.[4] ?? this.local.messageCount;
  }

  get leaderEpoch(): number {
    return this.#told?.[5] ?? this.local.leaderEpoch;
  }

  get arena(): Buffer {
    return this.local.arena;
  }

  append(messages: SentMessages, clientId: number, listener: Listener<Appended>): void {
    this.courier.submit(new AppendErrand(this, messages, clientId, listener));
  }

  poll(query: PollQuery, bounds: PollBounds, listener: Listener<PolledMessages>, mayExceed = true): HeldPoll {
    if (query.autoCommit && query.strategy === 'next') {
      this.#nextPolls ??= new NextPolls(this);
      return this.#nextPolls.add(query, bounds, listener, mayExceed);
    }
    if (query.autoCommit) this.#nextPolls?.forget(query.consumerKey);
    const errand = new PollErrand(this, query, bounds, listener, mayExceed);
    this.courier.submit(errand);
    return errand;
  }

  get handle(): number {
    return this.#leader?.handle ?? -1;
  }

  /** Its leader's, which watches many partitions in one call. Until it has one, it watches itself. */
  get watcher(): Watcher {
    return this.courier.openLeader?.watcher ?? this;
  }

  watch([cursor]: readonly Watched[], minCount: number, listener: Listener<number[]>): HeldPoll {
    const errand = new WatchErrand(this, (cursor as Watched).query, minCount, listener);
    this.courier.submit(errand);
    return errand;
  }

  dropClient(clientId: number): void {
    this.#nextPolls?.dropClient(clientId);
    const reads = this.courier.withdraw(
      (errand) => errand instanceof ReadErrand && errand.query.clientId === clientId,
    );
    for (const read of reads) (read as ReadErrand<unknown>).endEmpty();
  }

  #call<Name extends LeaderCallName>(name: Name, values: Values<Name>): Outcome<Name> {
    return new Promise((resolve, fail) => {
      const errand = new NamedErrand(this, name, values, { succeed: resolve, fail });
      const polls = this.#nextPolls;
      if (polls === undefined || !OFFSET_CALLS.has(name)) return this.courier.submit(errand);
      const consumerKey = values[0] as number;
      polls.inTurn(consumerKey, () => {
        if (errand.writer !== undefined) polls.forget(consumerKey);
        this.courier.submit(errand);
      });
    });
  }

  nameConsumer(consumerKey: number, name: string): void {
    this.#namedKeys ??= new BoundedMap(MAX_NAMED_KEYS);
    if (this.#namedKeys.get(consumerKey) && this.isLocated) return;
    this.#namedKeys.set(consumerKey, true);
    this.#call('nameConsumer', [consumerKey, name]).catch(ignore);
  }

  countFrom(...values: Values<'countFrom'>): Outcome<'countFrom'> {
    return this.#call('countFrom', values);
  }

  epochEnd(...values: Values<'epochEnd'>): Outcome<'epochEnd'> {
    return this.#call('epochEnd', values);
  }

  offsetAtProducerTime(...values: Values<'offsetAtProducerTime'>): Outcome<'offsetAtProducerTime'> {
    return this.#call('offsetAtProducerTime', values);
  }

  storedOffset(...values: Values<'storedOffset'>): Outcome<'storedOffset'> {
    return this.#call('storedOffset', values);
  }

  position(...values: Values<'position'>): Outcome<'position'> {
    return this.#call('position', values);
  }

  namedOffsets(...values: Values<'namedOffsets'>): Outcome<'namedOffsets'> {
    return this.#call('namedOffsets', values);
  }

  storeOffset(...values: Values<'storeOffset'>): Outcome<'storeOffset'> {
    return this.#call('storeOffset', values);
  }

  commit(...values: Values<'commit'>): Outcome<'commit'> {
    return this.#call('commit', values);
  }

  storeNamedOffset(...values: Values<'storeNamedOffset'>): Outcome<'storeNamedOffset'> {
    return this.#call('storeNamedOffset', values);
  }

  deleteOffset(...values: Values<'deleteOffset'>): Outcome<'deleteOffset'> {
    return this.#call('deleteOffset', values);
  }

  flush(...values: Values<'flush'>): Outcome<'flush'> {
    return this.#call('flush', values);
  }

  purge(...values: Values<'purge'>): Outcome<'purge'> {
    return this.#call('purge', values);
  }

  deleteSegments(...values: Values<'deleteSegments'>): Outcome<'deleteSegments'> {
    return this.#call('deleteSegments', values);
  }

  deleteBefore(...values: Values<'deleteBefore'>): Outcome<'deleteBefore'> {
    return this.#call('deleteBefore', values);
  }

  truncate(...values: Values<'truncate'>): Outcome<'truncate'> {
    return this.#call('truncate', values);
  }

  compact(...values: Values<'compact'>): Outcome<'compact'> {
    return this.#call('compact', values);
  }

  configure(settings: PartitionSettings): Promise<void> {
    this.deduplicates = settings.deduplicate;
    return this.local.configure(settings);
  }

  shrinkTo(maxBytes: number): Promise<void> {
    return this.local.shrinkTo(maxBytes);
  }

  keepArchiveUp(upkeep: ArchiveUpkeep): Promise<void> {
    return this.local.keepArchiveUp(upkeep);
  }

  destroy(): Promise<void> {
    this.#isDestroyed = true;
    this.#leader = undefined;
    this.#figures = undefined;
    this.#host.forget(this);
    this.courier.expire(Infinity);
    return this.local.destroy();
  }
}
