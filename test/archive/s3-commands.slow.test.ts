import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { issueServer } from '../../dist/core/certs/authority.js';
import { commandLine } from '../cli/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { readAll } from '../support/topic.js';
import { refuse, serve, startMockS3 } from './mock-s3.js';
import { filesIn, fill, SOON, startArchiving, textsAt } from './support.js';

/** Four segments make eight blobs. */
const OBJECTS_OF_A_BACKUP = 10;
const isBlobWrite = ({ method, key }) => method === 'PUT' && /[\da-f]{64}$/.test(key);

async function commandsFor(s3) {
  const broker = await startArchiving({ enabled: false });
  await fill(await broker.withTopic(), 0, 14);
  return commandLine(scratchDirectory(), { ...s3.env, GALGO_SYSTEM_PATH: broker.path });
}

async function expectRestores(cli) {
  await cli.ok('restore s3://bucket new');
  const copy = await startArchiving({ enabled: false }, join(cli.directory, 'new'));
  expect(await readAll(copy.client)).toEqual(textsAt(0, 14));
}

test('a backup waits out 8 seconds of SlowDown, and says so', async () => {
  const s3 = await startMockS3();
  const cli = await commandsFor(s3);
  let endsAtMs: number;
  s3.fault = (request, response) => {
    if (s3.objects.size >= 4 && isBlobWrite(request)) endsAtMs ??= Date.now() + 8000;
    return Date.now() < endsAtMs && refuse(response, 503, 'SlowDown');
  };
  expect(await cli.run('backup s3://bucket')).toMatchObject({
    code: 0,
    stderr: `warning: s3://bucket at ${s3.url} answered 503 SlowDown. Trying again for up to 10 minutes.\n`,
  });
  expect(s3.objects.size).toBe(OBJECTS_OF_A_BACKUP);
  await expectRestores(cli);
});

test('a backup that was killed is resumed by the next, which leaves no orphans', async () => {
  const s3 = await startMockS3();
  const cli = await commandsFor(s3);
  const { child, ended } = cli.start('backup s3://bucket');
  s3.fault = () => s3.objects.size === 6 && (child.kill('SIGKILL') || true);
  await ended;
  s3.fault = undefined;
  s3.requests.length = 0;
  const [mark] = s3.objects.keys();
  expect(await cli.json('backup s3://bucket')).toMatchObject({ id: mark.split('/')[0], messages: 14 });
  expect(s3.requests.filter(isBlobWrite)).toHaveLength(3);
  expect(s3.objects.size).toBe(OBJECTS_OF_A_BACKUP);
  await expectRestores(cli);
});

test('HTTPS_PROXY tunnels a backup, unless NO_PROXY names the host', async () => {
  const { chain, key } = await issueServer(['127.0.0.1'], new Date(Date.now() + 86_400_000));
  const cert = String(chain[0]);
  const s3 = await startMockS3({ cert, key: key.export({ type: 'pkcs8', format: 'pem' }) });
  const proxy = await serve((_, response) => response.writeHead(405).end());
  const tunnels = new Set();
  proxy.server.on('connect', ({ url }, socket) => {
    tunnels.add(`https://${url}`);
    const onward = connect(new URL(s3.url).port, '127.0.0.1').on('error', () => socket.destroy());
    socket.on('error', () => onward.destroy()).write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(onward).pipe(socket);
  });
  const cli = await commandsFor(s3);
  Object.assign(cli.env, { HTTPS_PROXY: proxy.url, NODE_EXTRA_CA_CERTS: join(cli.directory, 'ca.pem') });
  writeFileSync(cli.env.NODE_EXTRA_CA_CERTS, cert);
  await cli.ok('backup s3://bucket');
  expect([...tunnels]).toEqual([s3.url]);

  tunnels.clear();
  cli.env.NO_PROXY = '127.0.0.1';
  await expectRestores(cli);
  expect(tunnels.size).toBe(0);
});

test('only S3 needs the AWS library, and a broker that could not load it tries again', async () => {
  const checkout = fileURLToPath(new URL('../..', import.meta.url));
  const installed = scratchDirectory();
  for (const name of ['bin', 'dist', 'configs', 'package.json'])
    cpSync(join(checkout, name), join(installed, name), { recursive: true });
  mkdirSync(join(installed, 'node_modules'));
  const install = (name) =>
    symlinkSync(join(checkout, 'node_modules', name), join(installed, 'node_modules', name));
  for (const name of readdirSync(join(checkout, 'node_modules')))
    if (!/^@(aws|smithy)/.test(name)) install(name);

  const s3 = await startMockS3();
  const env = { ...s3.env, GALGO_ARCHIVE_ENABLED: 'true', GALGO_ARCHIVE_INTERVAL: '20ms' };
  const serveWith = async (GALGO_ARCHIVE_LOCATION) => {
    const cli = commandLine(
      scratchDirectory(),
      { ...env, GALGO_ARCHIVE_LOCATION },
      join(installed, 'bin', 'galgo.cjs'),
    );
    const broker = await cli.serve();
    onTestFinished(() => broker.child.kill('SIGKILL'));
    const stop = async () => broker.child.kill('SIGKILL') && (await broker.ended).stdout;
    return { cli, stop };
  };
  const plain = await serveWith('archive');
  await expect.poll(() => filesIn(plain.cli.directory, /manifest-copy$/), SOON).toHaveLength(1);
  await plain.cli.ok('backup backups');
  await plain.cli.ok('restore backups new');
  expect(await plain.stop()).not.toContain('aws-sdk');

  const onS3 = await serveWith('s3://bucket');
  install('@aws-sdk');
  await expect.poll(() => s3.objects.size, SOON).toBe(2);
  expect(await onS3.stop()).toContain("will start again. Cannot find module '@aws-sdk/client-s3'");
});

test('a backup gives up on an endpoint that has never answered', async () => {
  const s3 = await startMockS3();
  const cli = await commandsFor(s3);
  s3.fault = (_, response) => response.destroy();
  expect(await cli.run('backup s3://bucket')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^error: .*cannot be reached/),
  });
});
