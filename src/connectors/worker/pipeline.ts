import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf } from '../../base/errors.js';
import { formatDuration } from '../../config/quantities.js';
import { BadRecord, type ConnectorRecord, type Transform } from '../plugin.js';
import { runWithin } from '../time-limits.js';
import type { Job, Opened } from './job.js';

/** The record to pass on, undefined if it was dropped, or why it failed. */
export type Outcome = ConnectorRecord | undefined | BadRecord;

/** A connector's transforms, in order. */
export class Pipeline {
  readonly #job: Job;
  readonly #steps: Opened<Transform>[] = [];

  constructor(job: Job) {
    this.#job = job;
  }

  async open(): Promise<void> {
    for (const spec of this.#job.spec.transforms) this.#steps.push(await this.#job.open('transform', spec));
  }

  async close(): Promise<void> {
    for (const step of this.#steps) await step.close();
  }

  /** A time limit costs a thread, so one covers many records. Only a record that had all of it is blamed. */
  async run(records: readonly ConnectorRecord[]): Promise<readonly Outcome[]> {
    if (this.#steps.length === 0) return records;
    const { transformTimeoutMs } = this.#job.spec;
    const outcomes: Outcome[] = [];
    const transformRest = () => {
      for (const record of records.slice(outcomes.length)) outcomes.push(this.#transform(record));
    };
    for (let doneCount = 0; !runWithin(transformTimeoutMs, transformRest); doneCount = outcomes.length) {
      if (outcomes.length === doneCount && doneCount < records.length) {
        outcomes.push(
          new BadRecord(`A transform ran for longer than ${formatDuration(transformTimeoutMs)}.`),
        );
      }
      await nextTurn();
    }
    return outcomes;
  }

  #transform(original: ConnectorRecord): Outcome {
    let record = original;
    for (const [index, { part }] of this.#steps.entries()) {
      if (record.deleted && !part.takesTombstones) continue;
      let result: ReturnType<Transform>;
      try {
        result = part(record);
      } catch (error) {
        return new BadRecord(messageOf(error));
      }
      if (result === undefined || result === null) return undefined;
      if (result.value === undefined && !result.deleted) {
        if (result instanceof Promise) result.catch(() => {});
        const { plugin } = this.#job.spec.transforms[index] ?? {};
        // That is no fault of the record, so it is not given up.
        throw new Error(`${plugin} must return { value } or undefined, and not a promise.`);
      }
      record = result;
    }
    return record;
  }
}
