import { copyShared } from '../../../base/shared-memory.js';
import { createDoorbell, Doorbell } from '../../../ring/doorbell.js';
import { Inbox, Outbox } from '../../../ring/mailbox.js';
import { createRing } from '../../../ring/ring.js';
import { Slabs } from '../../../ring/slabs.js';
import type { CompressorSetup, ShardSetup, ShardSystem } from '../../setup.js';
import { FAILED, JobKind } from './jobs.js';

/** A larger body is deflated in pieces. Deflate looks only 32 KiB back, so that costs little. */
const PIECE_BYTES = 256 * 1024;
const RESULTS_BYTES = 4 * PIECE_BYTES;
/** So few that neither ring can fill. */
const MAX_RUNNING_JOBS = 256;
const RING_WORDS = 1 << 12;

interface Job {
  readonly kind: number;
  readonly fromAt: number;
  readonly bytes: number;
  readonly maxBytes: number;
  toAt: number;
  readonly finish: (outputBytes: number, outputAt: number) => void;
}

/**
 * A shard's end of its compressing thread, which the first job starts. Jobs are done in order. Each stands for bytes
 * in the arena or the reply pool, which bound their number, and which must stay there until it has ended.
 */
export class Compressor {
  readonly #setup: Pick<ShardSetup, 'arena' | 'memory' | 'shardBell'>;
  readonly #system: Pick<ShardSystem, 'startCompressor'>;
  readonly #room = new Slabs(0, RESULTS_BYTES);
  readonly #waiting: Job[] = [];
  readonly #running: Job[] = [];
  #link: ReturnType<typeof linkTo> | undefined;

  constructor(
    setup: Pick<ShardSetup, 'arena' | 'memory' | 'shardBell'>,
    system: Pick<ShardSystem, 'startCompressor'>,
  ) {
    this.#setup = setup;
    this.#system = system;
  }

  /** The thread rings the shard's bell for each. */
  get hasOutcomes(): boolean {
    return this.#link !== undefined && !this.#link.outcomes.isEmpty;
  }

  /** Deflates a range of the arena, which must not be empty. Undefined if it grew beyond all reason. */
  deflate(startAt: number, endAt: number): Promise<Buffer | undefined> {
    return new Promise((resolve) => {
      let pieces: Buffer[] | undefined = [];
      for (let fromAt = startAt; fromAt < endAt; fromAt += PIECE_BYTES) {
        const bytes = Math.min(PIECE_BYTES, endAt - fromAt);
        const kind = fromAt + bytes === endAt ? JobKind.deflate : JobKind.deflatePiece;
        const finish = (outputBytes: number, outputAt: number) => {
          if (outputBytes === FAILED) pieces = undefined;
          pieces?.push(this.#copyResult(outputAt, outputBytes));
          if (kind === JobKind.deflate)
            resolve(pieces?.length === 1 ? pieces[0] : pieces && Buffer.concat(pieces));
        };
        // A piece that does not shrink grows by a few bytes a block, and its neighbours may make up for it.
        this.#waiting.push({ kind, fromAt, bytes, maxBytes: bytes + (bytes >> 8) + 64, toAt: 0, finish });
      }
      this.#startJobs();
    });
  }

  /** Inflates `bytes` of the shard's memory where they lie. False unless that gives exactly `plainBytes`. */
  inflate(at: number, bytes: number, plainBytes: number): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (outputBytes: number) => resolve(outputBytes === plainBytes);
      this.#waiting.push({
        kind: JobKind.inflate,
        fromAt: at,
        bytes,
        maxBytes: plainBytes,
        toAt: at,
        finish,
      });
      this.#startJobs();
    });
  }

  /** Call it in each round. */
  takeOutcomes(): void {
    const outcomes = this.#link?.outcomes;
    if (outcomes === undefined || outcomes.isEmpty) return;
    while (outcomes.next()) {
      const job = this.#running.shift() as Job;
      job.finish(outcomes.take(), job.toAt);
      if (job.kind !== JobKind.inflate) this.#room.free(job.toAt, job.maxBytes);
    }
    outcomes.release();
    this.#startJobs();
  }

  #startJobs(): void {
    this.#link ??= linkTo(this.#startThread());
    const { jobs, bell } = this.#link;
    for (let job = this.#waiting[0]; job && this.#running.length < MAX_RUNNING_JOBS; job = this.#waiting[0]) {
      if (job.kind !== JobKind.inflate) job.toAt = this.#room.allocate(job.maxBytes);
      if (job.toAt < 0) break;
      jobs.begin(5).put(job.kind).put(job.fromAt).put(job.bytes).put(job.toAt).put(job.maxBytes);
      this.#running.push(job);
      this.#waiting.shift();
    }
    jobs.publish();
    if (this.#running.length > 0) bell.ring();
  }

  #startThread(): CompressorSetup {
    const { arena, memory, shardBell } = this.#setup;
    const setup = {
      arena,
      memory,
      shardBell,
      results: new SharedArrayBuffer(RESULTS_BYTES),
      jobs: createRing(RING_WORDS),
      outcomes: createRing(RING_WORDS),
      bell: createDoorbell(),
    };
    this.#system.startCompressor(setup);
    return setup;
  }

  #copyResult(at: number, bytes: number): Buffer {
    const copy = Buffer.allocUnsafe(bytes);
    copyShared(copy, 0, this.#link?.results as Uint8Array, at, bytes);
    return copy;
  }
}

function linkTo({ jobs, outcomes, bell, results }: CompressorSetup) {
  return {
    jobs: new Outbox(jobs),
    outcomes: new Inbox(outcomes),
    bell: new Doorbell(bell),
    results: new Uint8Array(results),
  };
}
