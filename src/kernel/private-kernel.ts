import { KERNEL_RESERVED_BYTES, Kernel, MAX_MEMORY_BYTES, WASM_PAGE_BYTES } from './kernel.js';

/** A kernel with a growable memory of its own, for work that no other thread sees. */
export class PrivateKernel extends Kernel {
  readonly #memory: WebAssembly.Memory;

  constructor() {
    const memory = new WebAssembly.Memory({ initial: 2, maximum: MAX_MEMORY_BYTES / WASM_PAGE_BYTES });
    super(memory);
    this.#memory = memory;
  }

  /**
   * Makes room for `bytes` and returns their position, which is always the same. What was written there
   * stays, but `bytes` and `view` may be replaced, and views of the old ones go dead.
   */
  reserve(bytes: number): number {
    const missingBytes = KERNEL_RESERVED_BYTES + bytes - this.bytes.length;
    if (missingBytes > 0) {
      this.#memory.grow(Math.ceil(missingBytes / WASM_PAGE_BYTES));
      this.bytes = Buffer.from(this.#memory.buffer);
      this.view = new DataView(this.#memory.buffer);
    }
    return KERNEL_RESERVED_BYTES;
  }
}
