import { spawnSync } from 'node:child_process';

/** For `test.skipIf`. Never true in CI, where a missing program fails the test instead. */
export function lacks(program) {
  const isMissing = spawnSync(program, ['--version']).error !== undefined && !process.env.CI;
  if (isMissing) console.warn(`Skipping the tests that use ${program}: it is not on the PATH.`);
  return isMissing;
}

/** The value of the series that is written exactly as `series` in Prometheus's text. */
export function sampleOf(text, series) {
  const line = text.split('\n').find((each) => each.startsWith(`${series} `));
  return line && Number(line.slice(series.length));
}
