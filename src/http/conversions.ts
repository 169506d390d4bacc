/** The work that grows with a request's size. It runs on the broker's thread, or on the converter's. */
import { ClientError } from '../client/errors.js';
import { BrokerError, type StatusName } from '../protocol/errors.js';
import { type EventsJob, writeEvents } from './event-json.js';
import { type PollJob, polled, renderPoll } from './polled-json.js';
import { readSend, type SendJob } from './sent-bodies.js';

export type Job = SendJob | PollJob | EventsJob;

/** An error's class does not survive the way between threads. */
interface Refusal {
  readonly code: StatusName;
  readonly message: string;
}

export function inputsOf(job: Job): Uint8Array[] {
  if (job.kind === 'send') return [job.body];
  return job.kind === 'poll' ? [job.batches] : job.sections.map(({ batches }) => batches);
}

export default function convert(job: Job): Uint8Array | Refusal {
  try {
    if (job.kind === 'send') return readSend(job);
    if (job.kind === 'poll') return renderPoll(job) ?? Buffer.from(polled.write(job));
    return Buffer.from(writeEvents(job));
  } catch (error) {
    if (error instanceof BrokerError) return { code: error.code, message: error.message };
    if (error instanceof ClientError) return { code: 'invalidCommand', message: error.message };
    throw error;
  }
}
