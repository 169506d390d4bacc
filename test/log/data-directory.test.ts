import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { openDataDirectory } from '../../dist/log/data-directory.js';
import { scratchDirectory } from '../support/scratch.js';

const open = (path) => openDataDirectory(path, () => {});

test.each(['data', 'é '.repeat(60)])(
  'a second opener of "%s" is refused until the first closes',
  async (name) => {
    const path = join(scratchDirectory(), 'new', name);
    const lock = await open(path);
    await expect(open(path)).rejects.toThrow(`${path} is in use`);
    await lock.close();
    await (await open(path)).close();
    expect(fs.readdirSync(path)).toEqual(['galgo-format']);
  },
);

test('of many at once, no two get the lock', async () => {
  const path = scratchDirectory();
  const outcomes = await Promise.allSettled(Array.from({ length: 4 }, () => open(path)));
  const winners = outcomes.filter(({ status }) => status === 'fulfilled');
  for (const { value } of winners) await value.close();
  expect(winners.length).toBeLessThanOrEqual(1);
  for (const { reason } of outcomes) if (reason) expect(reason.code).toBe('LOCKED');
});

test('a paused process keeps its lock, and a killed one does not', async () => {
  const path = scratchDirectory();
  const module = new URL('../../dist/log/data-directory.js', import.meta.url);
  const program = `import('${module}').then((m) => m.openDataDirectory(process.argv[1])).then(() => {
    console.log('locked');
    process.stdin.resume();
  })`;
  const holder = spawn(process.execPath, ['-e', program, path]);
  onTestFinished(() => void holder.kill('SIGKILL'));
  await once(holder.stdout, 'data');
  holder.kill('SIGSTOP');
  await expect(open(path)).rejects.toMatchObject({ code: 'LOCKED' });
  holder.kill('SIGKILL');
  await once(holder, 'exit');
  await (await open(path)).close();
});

test.each([
  ['galgo-format', '4\n', 'has format 4'],
  ['galgo-format', '', 'is damaged'],
  ['info.json', '{}', "it is not Galgo's"],
])('a directory whose %s holds %j is refused untouched', async (name, content, complaint) => {
  const path = scratchDirectory();
  fs.writeFileSync(join(path, name), content);
  await expect(open(path)).rejects.toThrow(complaint);
  expect(fs.readdirSync(path)).toEqual([name]);
});

test.each(['utf8', 'utf16le'])('a format file saved as %s with a BOM and CRLF is read', async (encoding) => {
  const path = scratchDirectory();
  fs.writeFileSync(join(path, 'galgo-format'), '\uFEFF1\r\n', encoding);
  await expect(open(path).then((lock) => lock.close())).resolves.toBeUndefined();
});
