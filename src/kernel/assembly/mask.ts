/**
 * Undoes a WebSocket's mask while it moves bytes down, or leaves them where they are. The low byte of `mask` is
 * for the first of them.
 */
export function unmask(toAt: usize, fromAt: usize, bytes: usize, mask: u32): void {
  const masks = i32x4.splat(mask);
  let done: usize = 0;
  for (; done + 32 <= bytes; done += 32) {
    v128.store(toAt + done, v128.xor(v128.load(fromAt + done), masks));
    v128.store(toAt + done, v128.xor(v128.load(fromAt + done, 16), masks), 16);
  }
  for (; done < bytes; done++) {
    store<u8>(toAt + done, load<u8>(fromAt + done) ^ u8(mask));
    mask = rotr<u32>(mask, 8);
  }
}
