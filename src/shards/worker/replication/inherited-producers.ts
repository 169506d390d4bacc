import { readU64 } from '../../../base/integers.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { RecordHeader } from '../../../kernel/layouts.js';
import { whenIndexed } from '../../../log/index-rebuild.js';
import type { PartitionLog } from '../../../log/partition-log.js';
import { Producers, producerIdOf } from '../repeats/producers.js';
import { TableBudget } from '../repeats/table-budget.js';

/** A send whose answer was lost with its leader or broker was stored at most this long before the last one, */
const IN_FLIGHT_MICROSECONDS = 15e6;
/** and is taken to come again within this time. */
const RESEND_MICROSECONDS = 300e6;
const MAX_LISTED = 16_384;

/**
 * A copy evicts other producers than its leader does, and a start evicts by the order in which partitions open. So
 * one that is not known is looked for among the last records from before, or its resend would be stored again.
 */
export class InheritedProducers {
  readonly #log: PartitionLog;
  readonly #lastTimestamp: number;
  /** For each producer of those records that has not been read back, its first offset among them. */
  #listed: Map<bigint, number> | undefined;

  constructor(log: PartitionLog) {
    this.#log = log;
    this.#lastTimestamp = log.lastTimestamp;
  }

  /** Undefined if `producers` can judge the batch as it is. Otherwise what reads its producer back, while nothing is appended. */
  recallFor(producers: Producers, kernel: Kernel, recordAt: number): (() => Promise<void>) | undefined {
    if (!producers.hasEvicted) return undefined;
    if (this.#log.nextTimestamp() - this.#lastTimestamp > RESEND_MICROSECONDS) {
      this.#listed = undefined;
      return undefined;
    }
    const id = producerIdOf(kernel, recordAt);
    if (producers.knows(id) || this.#listed?.has(id) === false) return undefined;
    return () => this.#recall(producers, id);
  }

  async #recall(producers: Producers, id: bigint): Promise<void> {
    this.#listed ??= await this.#list();
    const offset = this.#listed.get(id);
    if (offset === undefined) return;
    // Kept apart until the end, as other partitions may evict it while the log is read.
    const found = new Producers(new TableBudget(Infinity));
    const visit = (kernel: Kernel, at: number) => {
      if (producerIdOf(kernel, at) === id) found.note(kernel, at);
    };
    await this.#log.scan(offset, visit, { headersOnly: true });
    producers.decode(Buffer.from(found.encode()));
    this.#listed.delete(id);
  }

  async #list(): Promise<Map<bigint, number>> {
    const log = this.#log;
    const listed = new Map<bigint, number>();
    const visit = (kernel: Kernel, at: number) => {
      const id = producerIdOf(kernel, at);
      if (id === 0n || listed.has(id)) return;
      if (listed.size === MAX_LISTED) listed.delete(listed.keys().next().value as bigint);
      listed.set(id, readU64(kernel.view, at + RecordHeader.firstOffsetAt));
    };
    const offset = await whenIndexed(() => log.offsetAt(this.#lastTimestamp - IN_FLIGHT_MICROSECONDS));
    await log.scan(offset, visit, { headersOnly: true });
    return listed;
  }
}
