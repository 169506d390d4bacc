import type { Command } from '../../protocol/commands.js';
import { parcelBytes } from '../../protocol/rpc.js';

/** What a command costs besides its bulk, so that empty ones are bounded too. */
const OVERHEAD_BYTES = 256;

/** Commands with neither a parcel nor an input are small, or each connection has one at a time. */
function costBytes(command: Command): number {
  if (command.kind === 'request' || command.kind === 'reply') return OVERHEAD_BYTES + parcelBytes(command);
  if (command.kind === 'inspect' || command.kind === 'manage') return OVERHEAD_BYTES + command.input.length;
  return OVERHEAD_BYTES;
}

/** The commands that all replicas have passed on and the coordinator has yet to take. A port has no bound of its own. */
export class Backlog {
  readonly #cell: BigInt64Array;
  readonly #boundBytes: number;

  constructor(buffer: SharedArrayBuffer, memoryBudgetBytes: number) {
    this.#cell = new BigInt64Array(buffer);
    this.#boundBytes = memoryBudgetBytes / 16;
  }

  static createBuffer(): SharedArrayBuffer {
    return new SharedArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT);
  }

  /** One at its bound. */
  get fullness(): number {
    return Number(Atomics.load(this.#cell, 0)) / this.#boundBytes;
  }

  add(command: Command): void {
    Atomics.add(this.#cell, 0, BigInt(costBytes(command)));
  }

  remove(command: Command): void {
    Atomics.sub(this.#cell, 0, BigInt(costBytes(command)));
  }
}
