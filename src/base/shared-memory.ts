const PAGE_BYTES = 65_536;

/** Pages become resident only when they are first touched. */
export function createSharedMemory(bytes: number): WebAssembly.Memory {
  const pages = Math.ceil(bytes / PAGE_BYTES);
  return new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
}

const FILL_FROM_BYTES = 512;

/** On shared memory `set` moves a byte at a time unless both ends are aligned; `fill` calls `memcpy`. */
export function copyShared(
  target: Buffer,
  toAt: number,
  source: Uint8Array,
  fromAt: number,
  bytes: number,
): void {
  const range = new Uint8Array(source.buffer, source.byteOffset + fromAt, bytes);
  if (bytes < FILL_FROM_BYTES) target.set(range, toAt);
  else target.fill(range, toAt, toAt + bytes);
}
