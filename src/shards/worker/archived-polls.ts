import type { PartitionArchive } from './partition-archive.js';
import type { Poll } from './poll.js';
import type { ShardLoop } from './shard-loop.js';

/**
 * The polls of one partition that have stepped aside for the archive, so that readers of its log need not
 * wait. One fetch runs at a time, and then all go back in the order they came.
 */
export class ArchivedPolls {
  readonly archive: PartitionArchive;
  readonly #loop: Pick<ShardLoop, 'track'>;
  readonly #readmit: (poll: Poll) => void;
  #waiting: Poll[] = [];

  constructor(archive: PartitionArchive, loop: Pick<ShardLoop, 'track'>, readmit: (poll: Poll) => void) {
    this.archive = archive;
    this.#loop = loop;
    this.#readmit = readmit;
  }

  add(poll: Poll, offset: number): void {
    poll.askedArchiveAtMs ||= this.archive.nowMs();
    if (this.#waiting.push(poll) > 1) return;
    const readmitAll = () => {
      for (const waiting of this.#waiting.splice(0)) this.#readmit(waiting);
    };
    const fetching = this.archive.fetch(poll.request, offset, poll.askedArchiveAtMs, (fetched) => {
      return new Promise((release) => {
        poll.askedArchiveAtMs = 0;
        if (fetched.offset > offset) poll.notBefore = fetched.offset;
        if (fetched.records.length > 0) poll.fetched = { records: fetched.records, release };
        else release();
        readmitAll();
      });
    });
    const failed = (error: unknown) => {
      // A purge may have deleted the copy meanwhile, which is no fault.
      if (offset >= this.archive.firstOffset) poll.failure = error;
      readmitAll();
    };
    this.#loop.track(fetching.catch(failed));
  }
}
