import { readFileSync } from 'node:fs';
import { format } from 'node:util';
import { expect, test } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { sharedBroker } from './setup.js';

const broker = sharedBroker();
const AsyncFunction = (async () => {}).constructor;

test("the manual's table example prints what its comments say", async () => {
  const manual = readFileSync(new URL('../../docs/sdk.md', import.meta.url), 'utf8');
  const [, example] = /## Tables\n.*?```ts\n(.*?)```/s.exec(manual);
  const run = AsyncFunction('client', 'codecs', 'console', example.replace('<number>', ''));
  const printed = [];
  await run(await broker.client(), codecs, { log: (...parts) => printed.push(format(...parts)) });
  expect(printed).toHaveLength(5);
  expect(printed).toEqual([...example.matchAll(/ \/\/ (.*)/g)].map(([, line]) => line));
});
