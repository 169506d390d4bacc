import type { Kernel } from '../../../kernel/kernel.js';
import { RecordHeaderV2 } from '../../../kernel/layouts.js';
import type { PrivateKernel } from '../../../kernel/private-kernel.js';
import { writeGapRecord } from '../../../kernel/records.js';
import { LogError } from '../../../log/errors.js';
import { recordBytes } from '../../../log/record-writer.js';
import { FrameHeader } from '../../replication.js';
import type { FollowerNews, FollowerRole, NodeId } from '../../roles.js';
import { type Hello, type Holdings, hasLostFront, holdingsOf, judge, type Welcome } from './attach.js';
import { wholeStateOf } from './copied-state.js';
import { decodeBody, encodeBody, type Frame, FrameFlag, type FrameHead, FrameKind } from './frames.js';
import type { Leader } from './leader.js';
import type { Refilled } from './refills.js';
import { Session } from './session.js';
import { firstOffsetOf, readStored } from './stored-records.js';
import { LAG_TICKS } from './ticks.js';

/** From this size a record has a frame of its own, and is sent from where it lies. */
const LONE_RECORD_BYTES = 16 * 1024;
const MAX_GATHERED_BYTES = 256 * 1024;
/** Of the window. Writes wait while a joining copy is sent the rest. */
const NEAR_SHARE = 1 / 2;

/** What a leader sends to one follower, and what it knows of that. */
export class Feed implements Refilled {
  readonly node: NodeId;
  standing: FollowerRole['standing'];
  /** Set from the welcome on. */
  session: Session | undefined;
  /** It has been sent all that there is, and is sent each change as it is made. */
  isLive = false;
  /** What it has written, or synced where that was asked for. */
  ackedOffset = 0;
  ackedChangeCount = 0;
  isLagging = false;
  readonly #leader: Leader;
  /** While it is not live: the next offset to send. */
  #cursor = 0;
  #refillState: 'idle' | 'reading' | 'resting' = 'idle';
  #isNear = false;
  #isFlawed = false;
  /** What it attached with, if that reached further back than the leader's log. */
  #earlierHoldings: Holdings | undefined;
  /** Until it has acknowledged them, also in a later session. */
  #lacksRepeats = false;
  #knownHorizon = 0;
  #sentBytes = 0;
  #ackedBytes = 0;
  /** Of the bytes that are not acknowledged, those that were read back. */
  #refillBytes = 0;
  #toldCommitted = 0;
  /** It lags unless it has acknowledged this much within `LAG_TICKS`. */
  #dueBytes = 0;
  #dueTicks = 0;
  #lastNews: FollowerNews | undefined;
  #newsTicks = 0;

  constructor(leader: Leader, { node, standing }: FollowerRole) {
    this.#leader = leader;
    this.node = node;
    this.standing = standing;
  }

  get isRequired(): boolean {
    return this.standing !== 'outOfSync';
  }

  get wasReportedLagging(): boolean {
    return this.#lastNews === 'lagging';
  }

  /** It could lead, and has messages that the leader has lost. */
  get shouldLead(): boolean {
    const holdings = this.#earlierHoldings;
    return holdings !== undefined && this.standing === 'inSync' && hasLostFront(this.#leader.open, holdings);
  }

  setStanding(standing: FollowerRole['standing']): void {
    if (standing !== this.standing) this.#dueTicks = 0;
    this.standing = standing;
    this.#lastNews = undefined;
    if (this.#isFlawed && !this.isRequired) this.invite();
    else this.#queue();
  }

  /** Ends the session, if there is one, and asks for another. */
  invite(): void {
    const { hub, spec, epoch } = this.#leader;
    const link = hub.linkTo(this.node);
    this.detach();
    if (link) new Session(link, spec, epoch, 0).send(FrameKind.invite);
  }

  /** Its link has ended, or it has given up. */
  lose(): void {
    this.detach();
    this.isLagging = true;
    this.review();
  }

  detach(): void {
    if (this.session === undefined) return;
    this.#settle(this.#sentBytes);
    this.#leader.hub.refills.remove(this.session.link, this);
    this.session = undefined;
    this.isLive = false;
    this.#isNear = false;
    this.#isFlawed = false;
    this.#earlierHoldings = undefined;
    this.#lastNews = undefined;
  }

  hearHello(frame: Frame): void {
    if (this.session?.owns(frame)) return;
    const { open, spec, epoch, replica } = this.#leader;
    const { log } = open.stored;
    const { offsets, ...hello } = decodeBody<Hello>(frame);
    const own = holdingsOf(open);
    const verdict = judge(own, hello, this.isRequired);
    const session = new Session(frame.link, spec, epoch, frame.session);
    this.detach();
    this.ackedOffset = 0;
    this.ackedChangeCount = 0;
    if (hello.nextOffset < replica.committed) this.isLagging = true;
    if (verdict.kind === 'outranks') this.#leader.outranked(this.node);
    else if (verdict.kind !== 'welcome') session.send(FrameKind[verdict.kind], verdict.offset);
    else if (this.isRequired && !this.#leader.recoverOffsets(offsets)) this.isLagging = true;
    else {
      const isBehind = hello.nextOffset < own.nextOffset;
      const isLogWhole = own.oldestOffset === 0 && !log.mayHaveGaps && !open.settings.deduplicate;
      this.session = session;
      this.#sentBytes = this.#ackedBytes = this.#dueBytes = this.#toldCommitted = 0;
      this.#cursor = hello.nextOffset;
      this.#isFlawed = verdict.isFlawed;
      this.#earlierHoldings = hasLostFront(open, hello) ? hello : undefined;
      this.#knownHorizon = own.tombstoneHorizon;
      this.#lacksRepeats ||=
        !isLogWhole && (this.standing !== 'inSync' || hello.firstOffset < own.firstOffset);
      const welcome: Welcome = {
        epochs: own.epochs,
        start: open.removals.start,
        tombstoneHorizon: isBehind && log.mayHaveGaps ? own.tombstoneHorizon : undefined,
        archived: open.archive?.segmentsBetween(hello.archiveFloor, hello.firstOffset) ?? [],
      };
      this.#send(FrameKind.welcome, encodeBody(welcome), 0);
      this.#carryOn();
    }
    this.review();
  }

  hearAck({ offset, sentBytes, changeCount }: Frame): void {
    this.#settle(sentBytes);
    this.ackedOffset = offset;
    this.ackedChangeCount = Math.max(this.ackedChangeCount, changeCount);
    if (changeCount >= this.#leader.repeatsChangeCount) this.#lacksRepeats = false;
    if (this.isLagging && this.#keepsUp) this.isLagging = false;
  }

  /** Records that have just been written. */
  sendWritten(kernel: Kernel, records: readonly number[], areLent: boolean): void {
    if (this.session === undefined) return;
    const { hub, open } = this.#leader;
    const { link, spec } = this.session;
    if (this.isLive && !this.isRequired && link.liveBytes >= hub.limits.windowBytes) {
      this.isLive = false;
      this.#cursor = firstOffsetOf(kernel, records[0] as number);
      this.#queue();
    }
    if (!this.isLive) {
      for (const at of records) hub.refills.allow(recordBytes(kernel, at));
      return;
    }
    const segmentOffset = open.stored.log.activeOffset;
    for (let index = 0; index < records.length; ) {
      const firstAt = records[index++] as number;
      let bytes = recordBytes(kernel, firstAt);
      if (bytes >= LONE_RECORD_BYTES) {
        const head = this.#count(FrameKind.records, segmentOffset, bytes, 0);
        link.sendRange(spec, head, kernel.bytes, firstAt, bytes, areLent);
        continue;
      }
      const ranges = [firstAt, bytes];
      for (; index < records.length && bytes < MAX_GATHERED_BYTES; index++) {
        const moreBytes = recordBytes(kernel, records[index] as number);
        if (moreBytes >= LONE_RECORD_BYTES) break;
        ranges.push(records[index] as number, moreBytes);
        bytes += moreBytes;
      }
      link.sendRanges(
        spec,
        this.#count(FrameKind.records, segmentOffset, bytes, 0),
        kernel.bytes,
        ranges,
        bytes,
      );
    }
  }

  /** One that is not live gets the whole state when it becomes so. */
  sendChange(kind: number, body: Uint8Array, flags: number, hasRepeats: boolean): void {
    const isFull = (this.session?.link.liveBytes ?? 0) >= this.#leader.hub.limits.windowBytes;
    // It may never take them, and they must not pile up.
    if (this.isLive && !this.isRequired && isFull && this.isLagging) this.invite();
    if (this.isLive) this.#send(kind, body, flags);
    this.#lacksRepeats ||= hasRepeats;
  }

  async refill(kernel: PrivateKernel, maxBytes: number): Promise<number> {
    const { session } = this;
    const { open, hub } = this.#leader;
    const { log } = open.stored;
    const cursor = this.#cursor;
    const sentBytes = this.#sentBytes;
    this.#refillState = 'reading';
    try {
      const records = await readStored(log, kernel, cursor, maxBytes);
      if (session === undefined || session !== this.session) return 0;
      const missesTombstones = open.tombstoneHorizon > Math.max(cursor, this.#knownHorizon);
      if (records === undefined || missesTombstones) this.invite();
      else if (records.firstOffset < cursor) {
        // Compaction has joined what it has with what it lacks.
        this.detach();
        session.send(FrameKind.cut, records.firstOffset);
      } else {
        const { span, startAt, endAt, nextOffset } = records;
        this.#isNear = log.endsWithin(hub.limits.windowBytes * NEAR_SHARE, span);
        // A recovery would take compacted records that are not synced for those of a lost epoch.
        const flags = span.segment.gapCount > 0 ? FrameFlag.syncsMessages : 0;
        this.#sendRead(session, kernel, startAt, endAt, span.segment.firstOffset, flags);
        this.#cursor = nextOffset;
      }
    } catch (error) {
      if (!(error instanceof LogError)) throw error;
      if (session !== undefined && session === this.session) this.#passFailedRead(session, kernel, error);
    } finally {
      if (this.#refillState === 'reading') this.#refillState = 'idle';
      this.#carryOn();
    }
    return session === this.session ? this.#sentBytes - sentBytes : 0;
  }

  /** Reports what has changed. */
  review(): void {
    const news = this.#news;
    if (news === this.#lastNews) return;
    this.#lastNews = news;
    this.#newsTicks = 0;
    if (news) this.#leader.reportOn(this, news);
  }

  /** False if it needs no more ticks until something happens. */
  tick(isAwaited: boolean): boolean {
    const { committed } = this.#leader.replica;
    if (this.#keepsUp) {
      this.#dueBytes = this.#sentBytes;
      this.#dueTicks = 0;
    } else if (++this.#dueTicks >= LAG_TICKS) this.isLagging = true;
    if (this.session && this.#toldCommitted < committed) {
      const { link, spec } = this.session;
      link.send(spec, this.session.head(FrameKind.progress, 0, 0, 0, committed));
      this.#toldCommitted = committed;
    }
    const lastNews = this.#lastNews;
    const hasJoined = lastNews === 'joined' || lastNews === 'flawed';
    const awaitsRole = lastNews === 'caughtUp' || (hasJoined && this.standing === 'joining');
    const isOpen = awaitsRole || (lastNews === 'lagging' && isAwaited);
    if (++this.#newsTicks >= LAG_TICKS) {
      this.#newsTicks = 0;
      if (isOpen) this.#lastNews = undefined;
      if (this.#refillState === 'resting') this.#refillState = 'idle';
      this.#queue();
    }
    this.review();
    const owesAnswer = this.#ackedBytes < this.#sentBytes || (this.isRequired && !this.isLive);
    return isOpen || this.#refillState === 'resting' || (owesAnswer && !this.isLagging);
  }

  get #keepsUp(): boolean {
    return (
      this.session !== undefined && this.#ackedBytes >= this.#dueBytes && (this.isLive || !this.isRequired)
    );
  }

  get #news(): FollowerNews | undefined {
    const leader = this.#leader;
    if (!this.isRequired)
      return (this.isLive || this.#isNear) && this.#ackedBytes > 0 && !this.isLagging
        ? 'caughtUp'
        : undefined;
    if (this.isLagging || (this.#isFlawed && leader.canSpare(this))) return 'lagging';
    if (!this.isLive || !leader.isHeldBy(this)) return undefined;
    return this.#isFlawed ? 'flawed' : 'joined';
  }

  #queue(): void {
    if (this.session && !this.isLive && this.#refillState === 'idle')
      this.#leader.hub.refills.add(this.session.link, this);
  }

  #carryOn(): void {
    const { open, hub } = this.#leader;
    if (this.session === undefined || this.isLive) return;
    if (this.#cursor < open.stored.log.nextOffset) {
      this.#queue();
      return;
    }
    try {
      const state = encodeBody(wholeStateOf(open, this.#lacksRepeats));
      this.isLive = true;
      this.#send(FrameKind.state, state, this.#leader.offsetFlags);
    } catch (error) {
      hub.parts.responder.logDiskError(error);
      this.lose();
    }
    this.#leader.changed();
  }

  #sendRead(
    session: Session,
    kernel: Kernel,
    startAt: number,
    endAt: number,
    segmentOffset: number,
    flags: number,
  ): void {
    const { link, spec } = session;
    const head = this.#count(FrameKind.records, segmentOffset, endAt - startAt, flags);
    link.sendRange(spec, head, kernel.bytes, startAt, endAt - startAt, false);
  }

  /** What a repair has given up goes as a gap. Damage may be mended meanwhile. */
  #passFailedRead(session: Session, kernel: PrivateKernel, error: LogError): void {
    const { isSetAside, nextGoodOffset = 0 } = error.details;
    if (error.code === 'CLOSED') return;
    if (!isSetAside) {
      this.#leader.hub.parts.responder.logDiskError(error);
      this.#refillState = 'resting';
      this.#leader.changed();
      return;
    }
    const at = kernel.reserve(RecordHeaderV2.sizeBytes);
    writeGapRecord(kernel.view, at, {
      firstOffset: this.#cursor,
      span: nextGoodOffset - this.#cursor,
      timestamp: 0,
    });
    kernel.sealBody(at);
    kernel.sealHeader(at);
    this.#sendRead(session, kernel, at, at + RecordHeaderV2.sizeBytes, 0, FrameFlag.syncsMessages);
    this.#cursor = nextGoodOffset;
  }

  #send(kind: number, body: Uint8Array, flags: number): void {
    const { link, spec } = this.session as Session;
    link.send(spec, this.#count(kind, 0, body.length, flags), body);
  }

  /** Counts a frame that is to be acknowledged, and returns its head. */
  #count(kind: number, offset: number, bodyBytes: number, flags: number): FrameHead {
    const leader = this.#leader;
    const session = this.session as Session;
    const bytes = FrameHeader.sizeBytes + bodyBytes;
    this.#sentBytes += bytes;
    if (this.isLive) session.link.liveBytes += bytes;
    else {
      this.#refillBytes += bytes;
      session.link.refillBytes += bytes;
    }
    this.#toldCommitted = Math.min(leader.replica.committed, this.isLive ? Infinity : this.#cursor);
    leader.tickSoon();
    const changeCount = this.isLive ? leader.changeCount : 0;
    return session.head(
      kind,
      offset,
      this.#sentBytes,
      changeCount,
      this.#toldCommitted,
      flags | leader.messageFlags,
    );
  }

  /** Gives the link's window back what was sent up to `sentBytes`. */
  #settle(sentBytes: number): void {
    const { link } = this.session as Session;
    const bytes = sentBytes - this.#ackedBytes;
    const refillBytes = Math.min(bytes, this.#refillBytes);
    this.#ackedBytes = sentBytes;
    this.#refillBytes -= refillBytes;
    link.refillBytes -= refillBytes;
    link.liveBytes -= bytes - refillBytes;
    if (link.awaitingRoom.size === 0 || link.liveBytes >= this.#leader.hub.limits.windowBytes) return;
    for (const resume of link.awaitingRoom) resume();
    link.awaitingRoom.clear();
  }
}
