import { BoundedMap } from '../../../base/bounded-map.js';
import { copyShared } from '../../../base/shared-memory.js';
import { LogError } from '../../../log/errors.js';
import type { Damage, Mending } from '../../../log/mending.js';
import type { PartitionLog } from '../../../log/partition-log.js';
import { copyBody, type Frame, FrameKind } from './frames.js';
import type { Replica } from './replica.js';
import type { Session } from './session.js';
import { readStored, verifyReceived } from './stored-records.js';

const CHUNK_BYTES = 256 * 1024;
/** More is found again by the reads that meet it. */
const MAX_KNOWN_DAMAGE = 64;

interface Question {
  readonly session: Session;
  readonly offset: number;
  readonly answer: (records: Buffer | undefined) => void;
}

/** Mends one copy's damage with the records of the others, and gives them its own. */
export class Mender {
  /** Where it has damage that only a refill can mend. */
  misfitOffset: number | undefined;
  readonly #replica: Replica;
  readonly #log: PartitionLog;
  /** By offset, that which is being mended or waits for a copy to attach. */
  #known: Map<number, Damage> | undefined;
  #triedAtMs: BoundedMap<number, number> | undefined;
  #running: Promise<void> | undefined;
  #question: Question | undefined;
  #suspectOffset: number | undefined;
  #isScanning = false;

  constructor(replica: Replica, log: PartitionLog) {
    this.#replica = replica;
    this.#log = log;
    this.#suspectOffset = log.damagedFrom;
    log.watchDamage((damage) => this.#note(damage));
  }

  /** Resolves when it has tried what a read has just found. Undefined if it cannot try now. */
  get attempt(): Promise<void> | undefined {
    return this.#running;
  }

  /** There is damage at or after `offset`. */
  suspect(offset: number): void {
    this.#suspectOffset = offset;
    this.resume();
  }

  /** A copy may have attached. */
  resume(): void {
    if (this.#suspectOffset === undefined && !this.#known?.size) return;
    const { loop, responder } = this.#replica.hub.parts;
    if (this.#suspectOffset !== undefined && !this.#isScanning) {
      this.#isScanning = true;
      const scan = this.#log
        .scan(this.#suspectOffset, () => {})
        .catch((error) => responder.logDiskError(error));
      this.#suspectOffset = undefined;
      loop.track(scan.then(() => (this.#isScanning = false)));
    }
    if (this.#running || this.#next() === undefined) return;
    this.#running = Promise.resolve().then(() => this.#mendAll());
    loop.track(this.#running);
  }

  hear(session: Session, frame: Frame): void {
    const question = this.#question;
    if (frame.kind === FrameKind.askToMend)
      this.#replica.hub.parts.loop.track(this.#give(session, frame.offset));
    else if (
      frame.kind === FrameKind.mend &&
      question?.session === session &&
      question.offset === frame.offset
    )
      question.answer(frame.bodyBytes > 0 ? copyBody(frame) : undefined);
  }

  /** The role has ended. */
  giveUp(): void {
    this.#question?.answer(undefined);
  }

  #note(damage: Damage): void {
    const { limits, parts } = this.#replica.hub;
    const triedAtMs = this.#triedAtMs?.get(damage.offset) ?? -Infinity;
    if (parts.loop.scheduler.nowMs() - triedAtMs < limits.writeTimeoutMs) return;
    this.#known ??= new Map();
    if (this.#known.size < MAX_KNOWN_DAMAGE && damage.nextGoodOffset > damage.offset)
      this.#known.set(damage.offset, damage);
    this.resume();
  }

  #next(): Damage | undefined {
    for (const damage of this.#known?.values() ?? [])
      if (this.#replica.sessionsWith(damage.nextGoodOffset).length > 0) return damage;
    return undefined;
  }

  async #mendAll(): Promise<void> {
    const { loop, responder } = this.#replica.hub.parts;
    for (let damage = this.#next(); damage !== undefined; damage = this.#next()) {
      await this.#mend(damage).catch((error) => responder.logDiskError(error));
      this.#known?.delete(damage.offset);
      this.#triedAtMs ??= new BoundedMap(MAX_KNOWN_DAMAGE);
      this.#triedAtMs.set(damage.offset, loop.scheduler.nowMs());
    }
    this.#running = undefined;
  }

  async #mend(damage: Damage): Promise<void> {
    const replica = this.#replica;
    const range = `offsets ${damage.offset} to ${damage.nextGoodOffset - 1} of ${damage.file}`;
    const mending = this.#log.beginMending(damage);
    if (mending === undefined) return;
    let isMisfit = false;
    for (const session of replica.sessionsWith(damage.nextGoodOffset)) {
      if (!(await this.#copyFrom(session, mending))) isMisfit = true;
      if (!mending.isDone) continue;
      this.#log.endMending();
      replica.log('warn', `Mended ${range} from node ${session.link.node}.`);
      return;
    }
    if (!isMisfit) {
      replica.log('error', `No other copy could mend ${range}.`);
      return;
    }
    replica.log(
      'warn',
      `The other copies have ${range} compacted differently, so this one will be refilled.`,
    );
    this.misfitOffset = Math.min(this.misfitOffset ?? Infinity, damage.offset);
    replica.seekRefill();
  }

  /** False if that copy's records do not fit. */
  async #copyFrom(session: Session, mending: Mending): Promise<boolean> {
    const { store } = this.#replica.hub.parts;
    while (!mending.isDone) {
      const records = await this.#ask(session, mending.offset);
      if (records === undefined) return true;
      const kernel = store.borrowKernel();
      try {
        const at = kernel.reserve(records.length);
        const endAt = at + records.length;
        copyShared(kernel.bytes, at, records, 0, records.length);
        if (verifyReceived(kernel, at, endAt, mending.offset, []) < 0) return false;
        if (!(await mending.write(kernel, at, endAt))) return false;
      } finally {
        store.returnKernel(kernel);
      }
    }
    return true;
  }

  #ask(session: Session, offset: number): Promise<Buffer | undefined> {
    const { limits, parts } = this.#replica.hub;
    const { scheduler } = parts.loop;
    if (!this.#replica.sessionsWith(0).includes(session)) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      const answer = (records?: Buffer) => {
        scheduler.clearTimeout(timer);
        this.#question = undefined;
        resolve(records);
      };
      const timer = scheduler.setTimeout(() => answer(), limits.lagMs);
      this.#question = { session, offset, answer };
      session.send(FrameKind.askToMend, offset);
      // The round that hands the frame over comes when some background work ends.
      parts.loop.track(Promise.resolve());
    });
  }

  async #give(session: Session, offset: number): Promise<void> {
    const { store } = this.#replica.hub.parts;
    const kernel = store.borrowKernel();
    const records = await readStored(this.#log, kernel, offset, CHUNK_BYTES).catch((error) => {
      if (!(error instanceof LogError)) throw error;
    });
    const body = records ? kernel.bytes.subarray(records.startAt, records.endAt) : undefined;
    session.send(FrameKind.mend, offset, body);
    store.returnKernel(kernel);
  }
}
