import { readU64 } from '../../../base/integers.js';
import type { Kernel } from '../../../kernel/kernel.js';
import { BatchHeader, FrameFormat, KafkaBatch, RecordHeader } from '../../../kernel/layouts.js';
import { isKafkaRecord } from '../../../kernel/records.js';
import { BrokerError } from '../../../protocol/errors.js';
import type { SentMessages } from '../../../protocol/message-data.js';
import type { Derived } from './checkpoint.js';
import type { Evictable, TableBudget } from './table-budget.js';

const SEQUENCE_MASK = 2 ** 31 - 1;
const REMEMBERED_BATCHES = 32;
const PRODUCER_HEAP_BYTES = 1024;
/** In the side file, each producer is this header and then two f64 a batch. */
const Saved = { idAt: 0, epochAt: 8, numberCountAt: 10, sizeBytes: 12 } as const;

interface History {
  epoch: number;
  /** For each of its newest batches, oldest first: the sequence after it, and its first offset. */
  readonly batches: number[];
}

class Producer implements History, Evictable {
  readonly id: bigint;
  readonly #evicted: (producer: Producer) => void;
  epoch = 0;
  batches: number[] = [];

  constructor(id: bigint, evicted: (producer: Producer) => void) {
    this.id = id;
    this.#evicted = evicted;
  }

  evict(): void {
    this.#evicted(this);
  }
}

/** Whether a send, which has not been checked yet, says that it is idempotent. */
export function namesProducer({ bytes, view }: Kernel, { format, startAt, endAt }: SentMessages): boolean {
  if (format === FrameFormat.kafka)
    return endAt - startAt >= KafkaBatch.sizeBytes && view.getInt8(startAt + KafkaBatch.producerIdAt) >= 0;
  return (
    (format === FrameFormat.batched || format === FrameFormat.keyed) &&
    endAt - startAt >= BatchHeader.sizeBytes &&
    bytes[startAt + BatchHeader.idempotentAt] !== 0
  );
}

export function producerIdOf({ view }: Kernel, recordAt: number): bigint {
  return view.getBigUint64(recordAt + RecordHeader.producerIdAt, true);
}

function sequenceAfter(view: DataView, recordAt: number): number {
  const firstSequence = view.getUint32(recordAt + RecordHeader.firstSequenceAt, true);
  return (firstSequence + view.getUint32(recordAt + RecordHeader.spanAt, true)) & SEQUENCE_MASK;
}

function extend(history: History, { view }: Kernel, recordAt: number): void {
  const { batches } = history;
  const epoch = view.getUint16(recordAt + RecordHeader.producerEpochAt, true);
  if (epoch !== history.epoch) batches.length = 0;
  history.epoch = epoch;
  batches.push(sequenceAfter(view, recordAt), readU64(view, recordAt + RecordHeader.firstOffsetAt));
  if (batches.length > 2 * REMEMBERED_BATCHES) batches.splice(0, 2);
}

/** What each idempotent producer has stored in one partition. */
export class Producers implements Derived {
  readonly name = 'producers';
  readonly headersOnly = true;
  hasEvicted = false;
  readonly #budget: TableBudget;
  readonly #byId = new Map<bigint, Producer>();
  /** What the histories will be if the write that is being gathered succeeds. */
  readonly #unwritten = new Map<bigint, History>();

  constructor(budget: TableBudget) {
    this.#budget = budget;
  }

  /** The offset that this batch got before, or undefined if it is new. Throws if it is out of turn. */
  earlierOffsetOf(kernel: Kernel, recordAt: number): number | undefined {
    const id = producerIdOf(kernel, recordAt);
    const epoch = kernel.view.getUint16(recordAt + RecordHeader.producerEpochAt, true);
    const sequence = kernel.view.getUint32(recordAt + RecordHeader.firstSequenceAt, true);
    const producer = this.#unwritten.get(id) ?? this.#byId.get(id);
    // Kafka's producers cannot tell that they were forgotten, so they may start anywhere.
    const mayStartAnywhere = isKafkaRecord(kernel.view, recordAt);
    if (producer === undefined) {
      if (sequence === 0 || mayStartAnywhere) return undefined;
      throw new BrokerError(
        'unknownProducer',
        `Producer ${id} is not known here, and must start at sequence 0.`,
      );
    }
    if (epoch < producer.epoch) {
      throw new BrokerError('oldEpoch', `Producer ${id} is at epoch ${producer.epoch}, not ${epoch}.`);
    }
    const batches = epoch === producer.epoch ? producer.batches : [];
    const expected = batches.at(-2) ?? 0;
    if (sequence === expected) return undefined;
    const after = sequenceAfter(kernel.view, recordAt);
    for (let index = 0; index < batches.length; index += 2) {
      if (batches[index] === after) return batches[index + 1];
    }
    // If it may have started past this sequence, nothing says that the batch was stored.
    if (!mayStartAnywhere && batches.length > 0 && ((expected - after) & SEQUENCE_MASK) < 2 ** 30) {
      throw new BrokerError(
        'requestAlreadyApplied',
        `Producer ${id} has stored sequence ${sequence} already.`,
      );
    }
    throw new BrokerError(
      'sequenceGap',
      `Producer ${id} sent sequence ${sequence}, but ${expected} is next.`,
    );
  }

  note(kernel: Kernel, recordAt: number): void {
    const id = producerIdOf(kernel, recordAt);
    if (id !== 0n) extend(this.#use(id), kernel, recordAt);
  }

  /** `earlierOffsetOf` counts this record as stored until `endWrite`. */
  noteUnwritten(kernel: Kernel, recordAt: number): void {
    const id = producerIdOf(kernel, recordAt);
    if (id === 0n) return;
    let history = this.#unwritten.get(id);
    if (history === undefined) {
      const stored = this.#byId.get(id);
      history = { epoch: stored?.epoch ?? 0, batches: stored?.batches.slice() ?? [] };
      this.#unwritten.set(id, history);
    }
    extend(history, kernel, recordAt);
  }

  endWrite(hasSucceeded: boolean): void {
    if (this.#unwritten.size === 0) return;
    if (hasSucceeded) for (const [id, history] of this.#unwritten) Object.assign(this.#use(id), history);
    this.#unwritten.clear();
  }

  forgetFrom(offset: number): void {
    for (const producer of this.#byId.values()) {
      const { batches } = producer;
      while ((batches.at(-1) ?? -1) >= offset) batches.length -= 2;
      if (batches.length > 0) continue;
      this.#budget.forget(producer);
      producer.evict();
    }
  }

  encode(): Uint8Array {
    const entries = Array.from(this.#byId.values(), ({ id, epoch, batches }) => {
      const entry = Buffer.alloc(Saved.sizeBytes + batches.length * 8);
      entry.writeBigUInt64LE(id, Saved.idAt);
      entry.writeUInt16LE(epoch, Saved.epochAt);
      entry.writeUInt16LE(batches.length, Saved.numberCountAt);
      for (const [index, number] of batches.entries())
        entry.writeDoubleLE(number, Saved.sizeBytes + index * 8);
      return entry;
    });
    return Buffer.concat(entries);
  }

  decode(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      const producer = this.#use(bytes.readBigUInt64LE(at + Saved.idAt));
      producer.epoch = bytes.readUInt16LE(at + Saved.epochAt);
      const endAt = at + Saved.sizeBytes + bytes.readUInt16LE(at + Saved.numberCountAt) * 8;
      for (at += Saved.sizeBytes; at < endAt; at += 8) producer.batches.push(bytes.readDoubleLE(at));
    }
  }

  clear(): void {
    for (const producer of this.#byId.values()) this.#budget.forget(producer);
    this.#byId.clear();
  }

  knows(id: bigint): boolean {
    return this.#byId.has(id) || this.#unwritten.has(id);
  }

  readonly #evicted = ({ id }: Producer): void => {
    this.hasEvicted = true;
    this.#byId.delete(id);
  };

  #use(id: bigint): Producer {
    let producer = this.#byId.get(id);
    if (producer === undefined) {
      producer = new Producer(id, this.#evicted);
      this.#byId.set(id, producer);
    }
    this.#budget.use(producer, PRODUCER_HEAP_BYTES);
    return producer;
  }
}
