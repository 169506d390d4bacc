import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';
import { commandLine } from './support.js';

async function serve(galgo, ...rest) {
  const broker = await galgo.serve(...rest);
  onTestFinished(() => broker.child.kill('SIGKILL'));
  return broker;
}

test('a first start makes a root password that the local commands find, and signals stop it cleanly', async () => {
  const galgo = commandLine(scratchDirectory());
  const first = await serve(galgo);
  const path = join(galgo.directory, 'local_data', 'root-password');
  const password = readFileSync(path, 'utf8').trim();
  expect(statSync(path).mode & 0o777).toBe(0o600);
  await galgo.script('stream create dev', 'topic create dev events', 'message send dev events kept');
  first.child.kill('SIGINT');
  expect(await first.ended).toMatchObject({ code: 0, stdout: expect.stringContaining(password) });

  const second = await serve(galgo, 'serve', { GALGO_SHARDS_COUNT: '2' });
  expect(await galgo.ok('message poll --first --raw dev events 0')).toBe('kept\n');
  const rival = await galgo.run('serve', '', { GALGO_SYSTEM_PATH: 'other', GALGO_ROOT_PASSWORD: 'secret' });
  expect(rival).toMatchObject({ code: 1, stderr: expect.stringMatching(/^error: .*in use.*\n$/) });
  second.child.kill('SIGTERM');
  expect(await second.ended).toMatchObject({ code: 0, stdout: expect.not.stringContaining(password) });

  const down = { code: 3, stderr: expect.stringMatching(/^error: No broker answers at .*galgo serve\n$/) };
  expect(await galgo.run('stream list')).toMatchObject(down);
  expect(await galgo.run('stream list', '', { GALGO_SYSTEM_PATH: 'never-used' })).toMatchObject(down);
});

test('an unknown key stops the start, and is named with its file', async () => {
  const galgo = commandLine(scratchDirectory());
  writeFileSync(join(galgo.directory, 'mine.toml'), '[shards]\ncuont = 2\n');
  const { code, stderr } = await galgo.run('serve --config mine.toml');
  expect(code).toBe(1);
  expect(stderr).toContain('cuont');
  expect(stderr).toContain('mine.toml');
});
