import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startBroker } from '../../dist/index.js';
import { scratchDirectory } from '../support/scratch.js';

test('system.warm_up is accepted, and the scratch folder that a killed release 0.1 left is cleared', async () => {
  const system = { path: scratchDirectory(), warm_up: true };
  await (await startBroker({ system })).close();
  const leftover = join(system.path, 'galgo-warm-up');
  mkdirSync(join(leftover, 'streams'), { recursive: true });
  writeFileSync(join(leftover, 'streams', '0'), 'scratch');
  await (await startBroker({ system })).close();
  expect(existsSync(leftover)).toBe(false);
});
