import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { UNFINISHED_RESTORE_FILE } from '../../dist/log/data-directory.js';
import { serve } from '../connectors/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { commandLine } from './support.js';

test('a root-password file that no longer holds is named as the cause', async () => {
  const galgo = commandLine(scratchDirectory(), { GALGO_SYSTEM_PATH: 'data' });
  const broker = await galgo.serve();
  onTestFinished(() => broker.child.kill('SIGKILL'));
  writeFileSync(join(galgo.directory, 'data/root-password'), 'outdated\n');
  expect(await galgo.run('me')).toMatchObject({
    code: 4,
    stderr: expect.stringMatching(/root password in .*root-password.*first start/),
  });
  expect((await galgo.run('me -u iggy -p outdated')).stderr).toContain('password is wrong');
});

test('what a killed restore left is not taken for a foreign directory', async () => {
  const galgo = commandLine(scratchDirectory(), { GALGO_SYSTEM_PATH: 'data' });
  mkdirSync(join(galgo.directory, 'data/streams'), { recursive: true });
  writeFileSync(join(galgo.directory, 'data', UNFINISHED_RESTORE_FILE), '1\n');
  for (const line of ['fsck', 'backup copies'])
    expect((await galgo.run(line)).stderr).toMatch(/A restore to .* has not finished/);
});

test('an interrupted backup says how to finish it', async () => {
  const galgo = commandLine(scratchDirectory(), { GALGO_SYSTEM_PATH: 'data' });
  mkdirSync(join(galgo.directory, 'data'));
  writeFileSync(join(galgo.directory, 'data/galgo-format'), '1\n');
  const store = await serve(() => {
    if (!backup.child.killed) backup.child.kill('SIGINT');
    return [503];
  });
  const backup = galgo.start('backup s3://bucket/copies', {
    GALGO_ARCHIVE_S3_ENDPOINT: `http://${store}`,
    AWS_ACCESS_KEY_ID: 'key',
    AWS_SECRET_ACCESS_KEY: 'secret',
    AWS_EC2_METADATA_DISABLED: 'true',
  });
  onTestFinished(() => backup.child.kill('SIGKILL'));
  expect((await backup.ended).stderr).toMatch(/backup was interrupted.*Run the same command again/);
  expect(backup.child.signalCode).toBe('SIGINT');
});
