import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { skipWithout } from './programs.js';

const executablePath = ['chromium', 'chromium-browser', 'google-chrome']
  .flatMap((name) => (process.env.PATH ?? '').split(delimiter).map((directory) => join(directory, name)))
  .find((path) => existsSync(path));

export const skipChromium = skipWithout(executablePath, 'Chromium', 'the tests in a browser');

/** It resolves no name, so it reaches nothing but loopback. The caller closes it. */
export async function launchChromium() {
  if (executablePath === undefined) throw new Error('Chromium is not on the PATH.');
  const { chromium } = await import('playwright-core');
  const onlyLoopback = '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1';
  return chromium.launch({ executablePath, args: [onlyLoopback, '--no-proxy-server', '--disable-gpu'] });
}
