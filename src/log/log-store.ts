import { PrivateKernel } from '../kernel/private-kernel.js';
import type { Disk, Report } from './disk.js';
import { FilePool } from './file-pool.js';
import { FormatGate } from './format-gate.js';
import { Keyring } from './keyring.js';
import { PageCache } from './page-cache.js';
import { newReachableTopics } from './partition-files.js';

/** A WebAssembly memory never shrinks, so one that held a huge record is let go. */
const MAX_KEPT_KERNEL_BYTES = 4 * 1024 * 1024;

export interface LogStoreOptions {
  readonly disk: Disk;
  /** The data directory, if it may still have an earlier format. */
  readonly root?: string | undefined;
  readonly report: Report;
  /** Microseconds since the Unix epoch. */
  readonly now: () => number;
  /** As `now` at the start, and then deaf to its jumps. By default `now` itself. */
  readonly steadyNow?: () => number;
  readonly random?: () => number;
  readonly maxOpenFiles: number;
  readonly indexCacheBytes: number;
  /** For each partition. */
  readonly maxStoredOffsets: number;
  readonly keyring?: Keyring | undefined;
}

/** What the partitions of one thread share. */
export class LogStore {
  readonly disk: FilePool;
  readonly format: FormatGate | undefined;
  readonly report: Report;
  readonly now: () => number;
  readonly steadyNow: () => number;
  readonly random: () => number;
  readonly indexPages: PageCache;
  readonly maxStoredOffsets: number;
  readonly keyring: Keyring;
  /** Kept by `PartitionFiles`. */
  readonly reachableTopics = newReachableTopics();
  #spareKernel: PrivateKernel | undefined;

  constructor(options: LogStoreOptions) {
    this.disk = new FilePool(options.disk, options.maxOpenFiles);
    this.format = options.root === undefined ? undefined : new FormatGate(this.disk, options.root);
    this.report = options.report;
    this.now = options.now;
    this.steadyNow = options.steadyNow ?? options.now;
    this.random = options.random ?? Math.random;
    this.indexPages = new PageCache(options.indexCacheBytes);
    this.maxStoredOffsets = options.maxStoredOffsets;
    this.keyring = options.keyring ?? new Keyring();
  }

  /** Scratch memory for reading records. Give it back with `returnKernel`. */
  borrowKernel(): PrivateKernel {
    const kernel = this.#spareKernel ?? new PrivateKernel();
    this.#spareKernel = undefined;
    return kernel;
  }

  returnKernel(kernel: PrivateKernel): void {
    if (kernel.bytes.length <= MAX_KEPT_KERNEL_BYTES) this.#spareKernel = kernel;
  }
}
