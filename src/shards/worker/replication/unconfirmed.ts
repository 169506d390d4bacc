import type { AppendRequest } from '../../messages.js';

interface Wait {
  readonly offset: number;
  readonly changeCount: number;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** What a leader has done and not answered, since not every copy has it. */
export class Unconfirmed {
  #writes: AppendRequest[] = [];
  /** For each write, the committed offset that it needs. */
  #writeOffsets: number[] = [];
  #waits: Wait[] = [];

  get isEmpty(): boolean {
    return this.#writes.length === 0 && this.#waits.length === 0;
  }

  get hasWaits(): boolean {
    return this.#waits.length > 0;
  }

  addWrite(request: AppendRequest, offset: number): void {
    this.#writes.push(request);
    this.#writeOffsets.push(offset);
  }

  addWait(offset: number, changeCount: number): Promise<void> {
    return new Promise((resolve, reject) => this.#waits.push({ offset, changeCount, resolve, reject }));
  }

  lastWriteOf(clientId: number): AppendRequest | undefined {
    return this.#writes.length === 0
      ? undefined
      : this.#writes.findLast((write) => write.clientId === clientId);
  }

  /** Those that need no more than `offset`. The caller answers them. */
  takeWrites(offset: number): AppendRequest[] {
    const offsets = this.#writeOffsets;
    let count = 0;
    while (count < offsets.length && (offsets[count] as number) <= offset) count += 1;
    const writes = this.#writes.splice(0, count);
    offsets.splice(0, count);
    for (const write of writes) write.isAnswered = true;
    return writes;
  }

  endWaits(offset: number, changeCount: number): void {
    if (!this.hasWaits) return;
    this.#waits = this.#waits.filter((wait) => {
      const isOver = wait.offset <= offset && wait.changeCount <= changeCount;
      if (isOver) wait.resolve();
      return !isOver;
    });
  }

  failWaits(error: unknown): void {
    for (const { reject } of this.#waits.splice(0)) reject(error);
  }
}
