import { inflatedRecord, isCompressedBatch } from '../../kernel/kafka-batches.js';
import { KeyRouting } from '../../kernel/layouts.js';
import type { Disk } from '../disk.js';
import type { Keyring } from '../keyring.js';
import { isCompressed, isPacked, plainBytes, unpackRecord } from '../packed-record.js';
import { CompactionKernel } from './kernel.js';
import { Spill } from './spill.js';

const MIN_BLOCK_BYTES = 64;
const MAX_BLOCK_BYTES = 64 * 1024;
/** Each key takes two slots at least, and the keys themselves take twice what the slots do. */
const BYTES_FOR_A_SLOT = 4 * KeyRouting.slotBytes;
/** A WebAssembly memory never shrinks, so one that held a huge record is let go. */
const MAX_KEPT_RECORD_BYTES = 4 << 20;

export interface WorkspaceOptions {
  readonly disk: Disk;
  readonly keyring: Keyring;
  readonly spillPath: string;
  /** For the table of keys and the spools' buffers. One record and half a MiB of lists come on top. */
  readonly memoryBytes: number;
  /** Fewer than 32 make keys collide, which costs time and changes no outcome. */
  readonly hashBits?: number | undefined;
  readonly seed?: number | undefined;
}

/** Long work, which pauses at each `yield` so that whoever drives it can rest, or give it up. */
export type Steps<Result = void> = Generator<undefined, Result, undefined>;

export function drain<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

let spareKernel: CompactionKernel | undefined;

/** The memory and the scratch file of one task. */
export class Workspace {
  readonly options: WorkspaceOptions;
  readonly kernel: CompactionKernel;
  readonly spill: Spill;

  constructor(options: WorkspaceOptions) {
    const { disk, keyring, spillPath, memoryBytes } = options;
    const blockBytes = Math.floor(memoryBytes / 8 / KeyRouting.bucketCount);
    this.options = options;
    this.kernel = spareKernel ?? new CompactionKernel();
    spareKernel = undefined;
    this.kernel.layOut(memoryBytes / BYTES_FOR_A_SLOT, memoryBytes / 2);
    this.spill = new Spill(
      disk,
      keyring,
      spillPath,
      Math.min(MAX_BLOCK_BYTES, Math.max(MIN_BLOCK_BYTES, blockBytes)),
    );
  }

  /** Copies a verified record to `at`, among the kernel's records. */
  place(record: Buffer, at: number): void {
    this.kernel.reach(at + record.length);
    this.kernel.bytes.set(record, at);
  }

  /** Makes the record that was placed at `at` plain, and inflates its Kafka batch. Returns whether either was compressed. */
  unpack(record: Buffer, at: number): boolean {
    const { kernel } = this;
    const wasCompressed = isCompressed(kernel, at);
    if (isPacked(kernel, at)) {
      kernel.reach(at + plainBytes(kernel, at));
      unpackRecord(record, kernel, at, this.options.keyring, 'A segment');
    }
    if (!isCompressedBatch(kernel.view, at)) return wasCompressed;
    this.place(inflatedRecord(kernel.view, at), at);
    return true;
  }

  close(): void {
    const { kernel } = this;
    if (kernel.bytes.length - kernel.recordsAt <= MAX_KEPT_RECORD_BYTES) spareKernel = kernel;
    this.spill.close();
  }
}
