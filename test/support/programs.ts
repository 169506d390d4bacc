/** For `skipIf`, with a line that says why. Never true in CI, where a missing program fails the tests instead. */
export function skipWithout(found, what, tests) {
  const isSkipped = !found && !process.env.CI;
  if (isSkipped) console.warn(`Skipping ${tests}: ${what} was not found.`);
  return isSkipped;
}
