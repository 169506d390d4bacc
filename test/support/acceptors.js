/** `GALGO_TEST_ACCEPTORS=3 npm test` runs every broker of the suite with that many. */
export const TEST_ACCEPTORS = Number(process.env.GALGO_TEST_ACCEPTORS || 1);
