export interface CommitIo<Write> {
  /** The owner calls `finished` when the sync ends. */
  startSync(): void;
  acknowledge(writes: readonly Write[]): void;
  refuse(writes: readonly Write[], error: unknown): void;
}

/** One sync for all the writes that waited. A write made during a sync waits for the next. */
export class GroupCommit<Write> {
  readonly #io: CommitIo<Write>;
  #waiting: Write[] = [];
  #syncing: Write[] = [];
  #drained: (() => void) | undefined;

  constructor(io: CommitIo<Write>) {
    this.#io = io;
  }

  get isIdle(): boolean {
    return this.#syncing.length === 0 && this.#waiting.length === 0;
  }

  /** Call `start` after the last of a run of them. */
  add(write: Write): void {
    this.#waiting.push(write);
  }

  start(): void {
    if (this.#syncing.length > 0 || this.#waiting.length === 0) return;
    this.#syncing = this.#waiting;
    this.#waiting = [];
    this.#io.startSync();
  }

  finished(error?: unknown): void {
    const writes = this.#syncing;
    this.#syncing = [];
    if (error === undefined) this.#io.acknowledge(writes);
    else this.#io.refuse(writes, error);
    this.start();
    if (this.isIdle) this.#drained?.();
  }

  /** Resolves once every write has been answered. For the one who closes the log. */
  async drain(): Promise<void> {
    if (this.isIdle) return;
    await new Promise<void>((resolve) => {
      this.#drained = resolve;
    });
  }

  findLast(matches: (write: Write) => boolean): Write | undefined {
    return this.#waiting.findLast(matches) ?? this.#syncing.findLast(matches);
  }
}
