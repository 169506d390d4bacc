import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { surfaceOf, unpacked } from './surface.js';

test('every export, member, command, flag, setting and route of the release is still there', async () => {
  const released = unpacked(readFileSync(new URL('0.1.0.txt', import.meta.url), 'utf8'));
  const today = new Set(await surfaceOf(fileURLToPath(new URL('../..', import.meta.url))));
  expect(released).toEqual(
    expect.arrayContaining([
      'value galgo startBroker',
      'member galgo/client Consumer.commit',
      'member galgo/client ConsumerOptions.from',
      'flag galgo fsck --repair',
      'setting system.path',
      'route GET /ping',
    ]),
  );
  expect(released.filter((line) => !today.has(line))).toEqual([]);
});
