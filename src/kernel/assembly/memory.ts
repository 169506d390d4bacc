/** This instance's own 2 KiB. Instances on other threads share the memory, so each has another. */
export let scratchAt: usize = 0;

export function useScratch(at: usize): void {
  scratchAt = at;
}

/**
 * Copies between ranges that do not overlap. On shared memory `memory.copy` moves a word or a byte
 * at a time, which is several times slower than this.
 */
export function copy(toAt: usize, fromAt: usize, bytes: usize): void {
  if (bytes < 16) {
    for (let done: usize = 0; done < bytes; done++) store<u8>(toAt + done, load<u8>(fromAt + done));
    return;
  }
  let done: usize = 0;
  for (; done + 64 <= bytes; done += 64) {
    const from = fromAt + done;
    const to = toAt + done;
    v128.store(to, v128.load(from));
    v128.store(to, v128.load(from, 16), 16);
    v128.store(to, v128.load(from, 32), 32);
    v128.store(to, v128.load(from, 48), 48);
  }
  for (; done + 16 <= bytes; done += 16) v128.store(toAt + done, v128.load(fromAt + done));
  v128.store(toAt + bytes - 16, v128.load(fromAt + bytes - 16));
}

/** As `copy`, to a place that is no higher and may overlap. */
export function moveDown(toAt: usize, fromAt: usize, bytes: usize): void {
  if (fromAt - toAt >= bytes) copy(toAt, fromAt, bytes);
  else if (fromAt !== toAt) memory.copy(toAt, fromAt, bytes);
}

/** `bytes` is a multiple of 16. */
export function clear(at: usize, bytes: usize): void {
  for (let done: usize = 0; done < bytes; done += 16) v128.store(at + done, i64x2.splat(0));
}
