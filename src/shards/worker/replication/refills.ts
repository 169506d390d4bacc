import { PrivateKernel } from '../../../kernel/private-kernel.js';
import type { ReplicationLimits } from '../../replication.js';
import type { Chore, ShardLoop } from '../shard-loop.js';
import type { PeerLink } from './peer-link.js';

const CONCURRENT_READS = 2;
/** Of a link's window. It is also the most that a live write can find in front of it. */
const WINDOW_SHARE = 1 / 4;
const MAX_CHUNK_BYTES = 256 * 1024;
/** An unused allowance is kept for this long, and one that has run out is looked at again a few times within it. */
const BURST_MS = 100;
/** A memory never shrinks, so one that held a huge record is let go. */
const MAX_KEPT_KERNEL_BYTES = 4 << 20;

/** A follower that is behind. */
export interface Refilled {
  /** Writes wait for it, so it goes first and at any rate. */
  readonly isRequired: boolean;
  /** Reads and sends one chunk, and resolves with its size. It adds itself again if it wants more. */
  refill(kernel: PrivateKernel, maxBytes: number): Promise<number>;
}

interface Queues {
  readonly required: Set<Refilled>;
  readonly others: Set<Refilled>;
}

/** Gives a shard's followers that are behind their turns at the disk and the network. */
export class Refills {
  readonly #limits: ReplicationLimits;
  readonly #loop: ShardLoop;
  readonly #chore: Chore;
  readonly #queues = new Map<PeerLink, Queues>();
  readonly #kernels: PrivateKernel[] = [];
  #readCount = 0;
  #allowedBytes = 0;
  #allowedAtMs = -Infinity;

  constructor(limits: ReplicationLimits, loop: ShardLoop) {
    this.#limits = limits;
    this.#loop = loop;
    this.#chore = loop.chore(BURST_MS / 4, () => this.start());
  }

  /** Call it again when `isRequired` has changed. */
  add(link: PeerLink, follower: Refilled): void {
    this.remove(link, follower);
    const queues = this.#queues.get(link) ?? { required: new Set(), others: new Set() };
    this.#queues.set(link, queues);
    (follower.isRequired ? queues.required : queues.others).add(follower);
  }

  remove(link: PeerLink, follower: Refilled): void {
    const queues = this.#queues.get(link);
    if (queues === undefined) return;
    queues.required.delete(follower);
    queues.others.delete(follower);
    if (queues.required.size + queues.others.size === 0) this.#queues.delete(link);
  }

  /** A partition has grown by so much while a follower was behind, which could otherwise never catch up. */
  allow(bytes: number): void {
    this.#allowedBytes = Math.min(this.#allowedBytes + bytes, this.#burstBytes + this.#limits.windowBytes);
  }

  /** Starts the reads for which there is room. */
  start(): void {
    while (this.#queues.size > 0 && this.#readCount < CONCURRENT_READS) {
      if (!this.#startOne('required') && !(this.#hasAllowance() && this.#startOne('others'))) return;
    }
  }

  get #burstBytes(): number {
    return (this.#limits.refillBytesPerSecond * BURST_MS) / 1000;
  }

  #hasAllowance(): boolean {
    const nowMs = this.#loop.scheduler.nowMs();
    const earnedBytes = ((nowMs - this.#allowedAtMs) * this.#limits.refillBytesPerSecond) / 1000;
    this.#allowedAtMs = nowMs;
    if (this.#allowedBytes < this.#burstBytes)
      this.#allowedBytes = Math.min(this.#burstBytes, this.#allowedBytes + earnedBytes);
    if (this.#allowedBytes <= 0) this.#chore.schedule();
    return this.#allowedBytes > 0;
  }

  #startOne(which: keyof Queues): boolean {
    const windowBytes = this.#limits.windowBytes * WINDOW_SHARE;
    for (const [link, queues] of this.#queues) {
      const [follower] = queues[which];
      if (follower === undefined || link.refillBytes >= windowBytes) continue;
      this.remove(link, follower);
      // The link goes to the back too.
      if (this.#queues.delete(link)) this.#queues.set(link, queues);
      const kernel = this.#kernels.pop() ?? new PrivateKernel();
      this.#readCount += 1;
      const ended = (bytes: number) => {
        this.#readCount -= 1;
        if (which === 'others') this.#allowedBytes -= bytes;
        if (kernel.bytes.length <= MAX_KEPT_KERNEL_BYTES) this.#kernels.push(kernel);
      };
      this.#loop.track(follower.refill(kernel, Math.min(MAX_CHUNK_BYTES, windowBytes)).then(ended));
      return true;
    }
    return false;
  }
}
