/** The usual shapes of a send's and a poll's JSON, converted in WebAssembly SIMD with no object for a message. */
import { lengthOf } from '../base/pieces.js';
import { copyShared } from '../base/shared-memory.js';
import { isAddressSpaceLimited } from '../config/machine.js';
import { FOR_JSON } from '../kernel/binary.js';
import {
  KERNEL_RESERVED_BYTES,
  MAX_MEMORY_BYTES,
  scratchOfThread,
  WASM_PAGE_BYTES,
} from '../kernel/kernel.js';
import { BatchedFrame, BatchHeader } from '../kernel/layouts.js';

interface JsonExports {
  readonly listAt: WebAssembly.Global;
  readonly listEnd: WebAssembly.Global;
  readonly hasKeys: WebAssembly.Global;
  useScratch(at: number): void;
  seedIds(low: bigint, high: bigint): void;
  readEnvelope(bodyAt: number, batchAt: number, maxCount: number, originTimestamp: number): number;
  writeMessages(at: number, limitAt: number, batchesAt: number, endAt: number): number;
}

export interface ScannedEnvelope {
  readonly batch: Buffer;
  readonly hasKeys: boolean;
  /** The envelope with an empty list of messages. Nothing in it has been checked. */
  readonly outline: Buffer;
}

/** The kernel reads and writes whole vectors, also at the end. */
const SLACK_BYTES = 64;
/** Its constants end before this. */
const SCRATCH_AT = scratchOfThread(16);
/** No stored byte becomes more as JSON. Room that is not written to takes no memory. */
const MAX_GROWTH = 8;
const SHORTEST_MESSAGE = '{"payload":""}';
const EMPTY_LIST = Buffer.from('[]');

/** Its memory grows to the largest input and output. What it returns lies there, and lasts until the next call. */
export class JsonKernel {
  readonly #memory = new WebAssembly.Memory({ initial: 2, maximum: MAX_MEMORY_BYTES / WASM_PAGE_BYTES });
  readonly #exports: JsonExports;
  #bytes = Buffer.from(this.#memory.buffer);

  constructor() {
    const module = new WebAssembly.Module(Buffer.from(FOR_JSON, 'base64'));
    const instance = new WebAssembly.Instance(module, { env: { memory: this.#memory } });
    this.#exports = instance.exports as unknown as JsonExports;
    this.#exports.useScratch(SCRATCH_AT);
    const [low = 0n, high = 0n] = crypto.getRandomValues(new BigUint64Array(2));
    this.#exports.seedIds(low, high);
  }

  /** Undefined for a body that is wrong or unusual in any way. */
  readEnvelope(
    body: readonly Uint8Array[],
    maxMessages: number,
    maxOutlineBytes: number,
  ): ScannedEnvelope | undefined {
    const bodyBytes = lengthOf(body);
    const maxCount = Math.min(maxMessages, Math.ceil(bodyBytes / SHORTEST_MESSAGE.length));
    const batchAt = this.#load(body, BatchHeader.sizeBytes + bodyBytes + maxCount * BatchedFrame.sizeBytes);
    const bytes = this.#bytes;
    const bodyEnd = KERNEL_RESERVED_BYTES + bodyBytes;
    bytes[bodyEnd] = 0;
    const batchBytes = this.#exports.readEnvelope(
      KERNEL_RESERVED_BYTES,
      batchAt,
      maxCount,
      Date.now() * 1000,
    );
    const listAt = this.#exports.listAt.value;
    const listEnd = this.#exports.listEnd.value;
    if (batchBytes === 0 || bodyBytes - (listEnd - listAt) > maxOutlineBytes) return undefined;
    return {
      batch: bytes.subarray(batchAt, batchAt + batchBytes),
      hasKeys: this.#exports.hasKeys.value !== 0,
      outline: Buffer.concat([
        bytes.subarray(KERNEL_RESERVED_BYTES, listAt),
        EMPTY_LIST,
        bytes.subarray(listEnd, bodyEnd),
      ]),
    };
  }

  /** The messages as JSON, between two texts in ASCII. Undefined if one is unusual. */
  writeMessages(before: string, batches: Uint8Array, after: string): Buffer | undefined {
    const roomBytes = MAX_GROWTH * batches.length;
    const textAt = this.#load([batches], before.length + roomBytes + after.length);
    const bytes = this.#bytes;
    const listAt = textAt + bytes.write(before, textAt, 'latin1');
    const batchesEnd = KERNEL_RESERVED_BYTES + batches.length;
    const listEnd = this.#exports.writeMessages(
      listAt,
      listAt + roomBytes,
      KERNEL_RESERVED_BYTES,
      batchesEnd,
    );
    return listEnd === 0
      ? undefined
      : bytes.subarray(textAt, listEnd + bytes.write(after, listEnd, 'latin1'));
  }

  /** Copies the input in, and returns where the output may go. */
  #load(input: readonly Uint8Array[], outputBytes: number): number {
    const outputAt = KERNEL_RESERVED_BYTES + lengthOf(input) + SLACK_BYTES;
    const missingBytes = outputAt + outputBytes + SLACK_BYTES - this.#bytes.length;
    if (missingBytes > 0) {
      this.#memory.grow(Math.ceil(missingBytes / WASM_PAGE_BYTES));
      this.#bytes = Buffer.from(this.#memory.buffer);
    }
    let at = KERNEL_RESERVED_BYTES;
    for (const piece of input) {
      copyShared(this.#bytes, at, piece, 0, piece.length);
      at += piece.length;
    }
    return outputAt;
  }
}

let kernel: JsonKernel | null | undefined;

/** This thread's. Null where addresses are scarce: it could take the room of a memory that a shard cannot do without. */
export function jsonKernel(): JsonKernel | null {
  try {
    if (kernel === undefined) kernel = isAddressSpaceLimited() ? null : new JsonKernel();
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    kernel = null;
  }
  return kernel;
}
