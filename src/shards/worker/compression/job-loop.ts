import { deflate, inflate } from '../../../base/deflate.js';
import { free } from '../../../base/owned-bytes.js';
import { copyShared } from '../../../base/shared-memory.js';
import { Doorbell } from '../../../ring/doorbell.js';
import { Inbox, Outbox } from '../../../ring/mailbox.js';
import type { Scheduler } from '../../../ring/scheduler.js';
import type { CompressorSetup } from '../../setup.js';
import { FAILED, JobKind } from './jobs.js';

/** Makes the scheduler's thread do one shard's compression, and nothing else. */
export function serveCompression(setup: CompressorSetup, scheduler: Scheduler): void {
  const arena = Buffer.from(setup.arena.buffer);
  const memory = Buffer.from(setup.memory.buffer);
  const results = Buffer.from(setup.results);
  const jobs = new Inbox(setup.jobs);
  const outcomes = new Outbox(setup.outcomes);
  const bell = scheduler.ownDoorbell(setup.bell);
  const shardBell = new Doorbell(setup.shardBell);

  const run = (kind: number, fromAt: number, bytes: number, toAt: number, maxBytes: number): number => {
    const output =
      kind === JobKind.inflate
        ? inflate(memory.subarray(fromAt, fromAt + bytes), maxBytes)
        : deflate(arena.subarray(fromAt, fromAt + bytes), kind === JobKind.deflate);
    if (output === undefined || output.length > maxBytes) return FAILED;
    const { length } = output;
    copyShared(kind === JobKind.inflate ? memory : results, toAt, output, 0, length);
    free(output);
    return length;
  };

  const turn = (): void => {
    bell.disarm();
    if (jobs.next()) {
      const outcome = run(jobs.take(), jobs.take(), jobs.take(), jobs.take(), jobs.take());
      jobs.release();
      outcomes.begin(1).put(outcome).publish();
      shardBell.ring();
    } else {
      bell.arm();
      if (jobs.isEmpty) bell.sleep(Infinity);
    }
    // Node lets go of a zlib stream only from the event loop.
    scheduler.setImmediate(turn);
  };
  scheduler.setImmediate(turn);
}
