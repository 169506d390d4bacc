/**
 * The size to which the largest partitions must shrink for all to fit in `capBytes`, or `Infinity` if they do.
 * So a busy partition may use what the others leave, and never pushes a quiet one's messages out.
 */
export function fairShareBytes(sizes: readonly number[], capBytes: number): number {
  let leftBytes = capBytes;
  for (const [index, sizeBytes] of sizes.toSorted((left, right) => left - right).entries()) {
    const shareBytes = Math.floor(leftBytes / (sizes.length - index));
    if (sizeBytes > shareBytes) return shareBytes;
    leftBytes -= sizeBytes;
  }
  return Infinity;
}
