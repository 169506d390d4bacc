import { messageOf } from '../../../base/errors.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { LogError } from '../../../log/errors.js';
import { BrokerError } from '../../../protocol/errors.js';
import type { NodeId } from '../../roles.js';
import type { OpenPartition } from '../open-partition.js';
import { type Hello, holdingsOf, type Welcome } from './attach.js';
import { applyState, type CopiedState } from './copied-state.js';
import { copyBody, decodeBody, encodeBody, type Frame, FrameFlag, FrameKind } from './frames.js';
import type { Replica } from './replica.js';
import { Session } from './session.js';
import type { ShardReplication } from './shard-replication.js';
import { verifyReceived } from './stored-records.js';
import { LAG_TICKS, type Ticking } from './ticks.js';

/** From this size, records are written without waiting for the round to end. */
const WRITE_AT_ONCE_BYTES = 256 * 1024;
/** After a failure it stays away for this long, and twice as long each time, up to a limit. */
const FIRST_REST_TICKS = LAG_TICKS / 2;
const MAX_REST_TICKS = 16 * LAG_TICKS;

/** One partition for as long as this node follows one leader in one epoch, with the same open files. */
export class Follower implements Ticking {
  readonly epoch: number;
  readonly leader: NodeId;
  isTicking = false;
  readonly #replica: Replica;
  readonly #hub: ShardReplication;
  readonly #open: OpenPartition;
  #session: Session | undefined;
  #isWelcome = false;
  #isStopped = false;
  /** Verified, and written when the round ends. They lie in the bodies of `#frames`. */
  readonly #records: number[] = [];
  readonly #frames: Frame[] = [];
  #gatheredBytes = 0;
  #gatheredOffset = 0;
  /** Of the frames that have been dealt with: the last one's numbers, and the syncs that are owed. */
  #sentBytes = 0;
  #changeCount = 0;
  #owedFlags = 0;
  #ackedBytes = 0;
  #isSyncing = false;
  #isDue = false;
  #restTicks = 0;

  constructor(replica: Replica, open: OpenPartition, epoch: number, leader: NodeId) {
    this.#replica = replica;
    this.#hub = replica.hub;
    this.#open = open;
    this.epoch = epoch;
    this.leader = leader;
  }

  /** Set while its log continues the leader's. */
  get session(): Session | undefined {
    return this.#isWelcome ? this.#session : undefined;
  }

  /** Ends the session, if there is one, and starts another. */
  greet(): void {
    this.#end();
    this.#replica.inTurn(() => this.#sayHello());
  }

  rest(): void {
    const replica = this.#replica;
    this.#end();
    this.#restTicks = Math.min(MAX_REST_TICKS, FIRST_REST_TICKS * 2 ** replica.failureCount++);
    this.#hub.ticks.add(this);
  }

  stop(): void {
    this.#end();
    this.#isStopped = true;
  }

  tick(): boolean {
    if (--this.#restTicks === 0) this.greet();
    return this.#restTicks > 0 && !this.#isStopped;
  }

  /** It releases the frame. The partition must not be busy. */
  hear(frame: Frame): void {
    const isOwn = this.#session?.owns(frame) === true;
    if (isOwn && this.#isWelcome && frame.kind === FrameKind.records) {
      this.#gather(frame);
      return;
    }
    try {
      this.#writeGathered();
      if (isOwn && this.#session) this.#obey(this.#session, frame);
      else if (
        frame.kind === FrameKind.invite &&
        frame.epoch === this.epoch &&
        frame.link.node === this.leader
      ) {
        if (this.#isWelcome) this.#forget();
        this.#sayHello();
      }
    } catch (error) {
      this.#fail(error);
    }
    this.#hub.release(frame);
  }

  /** Called when the round ends. */
  write(): void {
    this.#isDue = false;
    this.#writeGathered();
    this.#acknowledge();
  }

  /** The same hello again if it has had no answer, as the leader may not have had its role. */
  #sayHello(): void {
    const { spec, committed, mender } = this.#replica;
    const link = this.#hub.linkTo(this.leader);
    if (link === undefined || this.#isStopped || this.#isWelcome || this.#restTicks > 0) return;
    if (this.#open.stored.log.hasFailed) return;
    this.#session ??= new Session(link, spec, this.epoch, this.#hub.nextSession());
    const holdings = holdingsOf(this.#open);
    const { misfitOffset = -1 } = mender;
    const damagedOffset = misfitOffset >= holdings.oldestOffset ? misfitOffset : undefined;
    const offsets = this.#open.stored.offsets.snapshot();
    const hello: Hello = { ...holdings, committed, offsets, damagedOffset };
    this.#session.send(FrameKind.hello, 0, encodeBody(hello));
  }

  #obey(session: Session, frame: Frame): void {
    const { kind } = frame;
    const open = this.#open;
    if (kind === FrameKind.cut || kind === FrameKind.wipe) {
      this.#session = undefined;
      this.#replica.rebuild(kind === FrameKind.cut ? 'cut' : 'wipe', frame.offset);
    } else if (kind === FrameKind.welcome) {
      this.#isWelcome = true;
      this.#finish(frame, this.#enter(decodeBody<Welcome>(frame)));
    } else if (kind === FrameKind.offsetEntry) {
      open.stored.offsets.apply(copyBody(frame));
      open.dirtied();
      this.#finish(frame, undefined);
    } else if (kind === FrameKind.state) this.#takeState(frame);
    else if (kind === FrameKind.progress) this.#learn(frame.committed);
    else this.#replica.mender.hear(session, frame);
  }

  async #enter({ epochs, start, tombstoneHorizon, archived }: Welcome): Promise<void> {
    const open = this.#open;
    const { log } = open.stored;
    // First, as that is what frees a full disk.
    await open.removals.moveStart(start);
    await log.epochs.adopt(epochs, log.nextOffset);
    if (tombstoneHorizon !== undefined) await open.inheritHorizon(tombstoneHorizon);
    if (archived.length > 0) await open.removals.keepArchiveUp({ unlisted: archived });
    this.#replica.mender.resume();
  }

  #takeState(frame: Frame): void {
    const { loop, responder } = this.#hub.parts;
    const state = decodeBody<CopiedState>(frame);
    const work = applyState(this.#open, state);
    if (state.isRoutine && work) loop.track(work.catch((error) => responder.logDiskError(error)));
    this.#finish(frame, state.isRoutine ? undefined : work);
    if (state.compacts) loop.track(this.#open.compactInBackground());
  }

  /** No other frame is taken until `work` has ended. */
  #finish(frame: Frame, work: Promise<void> | undefined): void {
    const session = this.#session;
    const done = () => {
      if (session !== this.#session) return;
      this.#noteDone(frame);
      this.#learn(frame.committed);
    };
    if (work) this.#replica.alone(work.then(done, (error) => this.#fail(error)));
    else done();
  }

  #gather(frame: Frame): void {
    const { kernel, bodyAt, bodyBytes } = frame;
    const { appender, stored } = this.#open;
    const last = this.#frames.at(-1);
    if (last && (last.offset !== frame.offset || last.kernel !== kernel)) this.#writeGathered();
    const records = this.#records;
    const count = records.length;
    const firstOffset = count > 0 ? this.#gatheredOffset : stored.log.nextOffset;
    const nextOffset = verifyReceived(kernel, bodyAt, bodyAt + bodyBytes, firstOffset, records);
    if (nextOffset < 0 || !this.#isWelcome) {
      const message = `The records from offset ${firstOffset} came damaged from node ${this.leader}.`;
      records.length = count;
      this.#hub.release(frame);
      if (this.#isWelcome) this.#fail(new LogError('IO', message));
      return;
    }
    const preparing = appender.prepareForCopies(kernel, records, count);
    if (preparing) {
      records.length = count;
      this.#writeGathered();
      this.#replica.alone(preparing.catch((error) => this.#fail(error)));
      this.#replica.inTurn(() => this.hear(frame));
      return;
    }
    this.#frames.push(frame);
    this.#gatheredOffset = nextOffset;
    this.#gatheredBytes += bodyBytes;
    if (this.#gatheredBytes >= WRITE_AT_ONCE_BYTES) this.#writeGathered();
    else this.#writeSoon();
  }

  #writeGathered(): void {
    const last = this.#frames.at(-1);
    if (last === undefined) return;
    try {
      this.#write(last.kernel, last.offset);
      for (const frame of this.#frames) this.#noteDone(frame);
      this.#dropGathered();
      this.#replica.failureCount = 0;
      this.#learn(last.committed);
    } catch (error) {
      this.#fail(error);
    }
  }

  #write(kernel: Kernel, segmentOffset: number): void {
    const { appender, stored } = this.#open;
    if (segmentOffset === stored.log.nextOffset) stored.log.rollAt(segmentOffset);
    appender.appendCopies(kernel, this.#records, this.#gatheredBytes);
  }

  #dropGathered(): void {
    for (const frame of this.#frames) this.#hub.release(frame);
    this.#frames.length = 0;
    this.#records.length = 0;
    this.#gatheredBytes = 0;
  }

  #learn(committed: number): void {
    const replica = this.#replica;
    replica.commit(Math.max(replica.committed, Math.min(committed, this.#open.stored.log.nextOffset)));
  }

  #noteDone({ sentBytes, changeCount, flags }: Frame): void {
    this.#sentBytes = sentBytes;
    this.#changeCount = changeCount;
    this.#owedFlags |= flags;
    this.#writeSoon();
  }

  #writeSoon(): void {
    if (!this.#isDue) this.#hub.parts.unwritten.push(this);
    this.#isDue = true;
  }

  /** One acknowledgement for all that the round brought, and one sync for all that came during the last. */
  #acknowledge(): void {
    const session = this.#session;
    if (session === undefined || this.#isSyncing || this.#sentBytes === this.#ackedBytes) return;
    const { log, offsets } = this.#open.stored;
    const head = session.head(FrameKind.ack, log.nextOffset, this.#sentBytes, this.#changeCount);
    const syncsOffsets = (this.#owedFlags & FrameFlag.syncsOffsets) !== 0 && offsets.isDirty;
    const needsSync = syncsOffsets || (this.#owedFlags !== 0 && log.isDirty);
    this.#ackedBytes = this.#sentBytes;
    this.#owedFlags = 0;
    if (!needsSync) {
      session.link.send(session.spec, head);
      return;
    }
    const synced = () => {
      if (session === this.#session) session.link.send(session.spec, head);
    };
    const ended = () => {
      this.#isSyncing = false;
      this.#acknowledge();
    };
    this.#isSyncing = true;
    const sync = syncsOffsets ? this.#open.syncFiles() : log.sync();
    this.#hub.parts.loop.track(sync.then(synced, (error) => this.#fail(error)).then(ended));
  }

  #end(): void {
    const session = this.#session;
    if (session && this.#hub.linkTo(this.leader) === session.link) session.send(FrameKind.quit);
    this.#forget();
  }

  #forget(): void {
    this.#dropGathered();
    this.#session = undefined;
    this.#isWelcome = false;
    this.#sentBytes = this.#ackedBytes = this.#changeCount = this.#owedFlags = 0;
  }

  /** It leaves, so that the partition goes on without it. */
  #fail(error: unknown): void {
    if (!(error instanceof LogError || error instanceof BrokerError)) throw error;
    if (this.#isStopped) return;
    if (error instanceof LogError) this.#hub.parts.responder.logDiskError(error);
    else this.#replica.log('warn', messageOf(error));
    this.rest();
    if (this.#open.stored.log.hasFailed) this.#replica.report('unfit');
  }
}
