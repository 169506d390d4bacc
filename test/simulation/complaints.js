/** Runs seeds until one fails as `wanted` says, since on some another check meets the fault first. Returns the last failure. */
export async function complaintOf(worldOf, wanted) {
  let complaint = '';
  for (let seed = 0; seed < 100 && !wanted.test(complaint); seed++) {
    try {
      await worldOf(seed).run();
    } catch (error) {
      complaint = error.message;
    }
  }
  return complaint;
}
