/** The work that grows with a request's size. It runs on the broker's thread, or on the converter's. */
import { ClientError } from '../client/errors.js';
import { BrokerError, type StatusName } from '../protocol/errors.js';
import { type EventsJob, writeEvents } from './event-json.js';
import { type Part, type SplitJob, splitByKey } from './key-split.js';
import { type PublishJob, readPlain } from './plain-bodies.js';
import { type PollJob, polled, renderPoll } from './polled-json.js';
import { type Envelope, type EnvelopeJob, readEnvelope } from './sent-bodies.js';

export type Job = EnvelopeJob | PublishJob | SplitJob | PollJob | EventsJob;

export interface Products {
  envelope: Envelope;
  publish: Uint8Array;
  split: Part[];
  poll: Uint8Array;
  events: Uint8Array;
}
type Product = Products[keyof Products];

/** An error's class does not survive the way between threads. */
interface Refusal {
  readonly code: StatusName;
  readonly message: string;
}

export function inputsOf(job: Job): Uint8Array[] {
  if ('body' in job) return [job.body];
  if (job.kind === 'split') return [job.batch];
  return job.kind === 'poll' ? [job.batches] : job.sections.map(({ batches }) => batches);
}

export function outputsOf(product: Product): Uint8Array[] {
  return product instanceof Uint8Array ? [product] : [product].flat().map(({ batch }) => batch);
}

function productOf(job: Job): Product {
  switch (job.kind) {
    case 'envelope':
      return readEnvelope(job);
    case 'publish':
      return readPlain(job);
    case 'split':
      return splitByKey(job);
    case 'poll':
      return renderPoll(job) ?? Buffer.from(polled.write(job));
    case 'events':
      return Buffer.from(writeEvents(job));
  }
}

export default function convert(job: Job): Product | Refusal {
  try {
    return productOf(job);
  } catch (error) {
    if (error instanceof BrokerError) return { code: error.code, message: error.message };
    if (error instanceof ClientError) return { code: 'invalidCommand', message: error.message };
    throw error;
  }
}
