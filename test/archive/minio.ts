import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ListBucketsCommand, S3Client } from '@aws-sdk/client-s3';
import { vi } from 'vitest';
import { skipWithout } from '../support/programs.js';

export const lacksMinio = skipWithout(
  spawnSync('minio', ['--version']).status === 0,
  'minio',
  'the tests on a real S3 server',
);
export const MINIO_KEY = { accessKeyId: 'galgo-tests', secretAccessKey: 'a-secret-for-tests' };

export async function startMinio() {
  const directory = mkdtempSync(join(tmpdir(), 'galgo-test-'));
  const child = spawn('minio', ['server', '--address', '127.0.0.1:0', join(directory, 'data')], {
    env: {
      PATH: process.env.PATH,
      HOME: directory,
      MINIO_ROOT_USER: MINIO_KEY.accessKeyId,
      MINIO_ROOT_PASSWORD: MINIO_KEY.secretAccessKey,
      MINIO_UPDATE: 'off',
      MINIO_BROWSER: 'off',
      AWS_EC2_METADATA_DISABLED: 'true',
    },
  });
  const exited = once(child, 'close');
  const stop = async () => {
    child.kill('SIGKILL');
    await exited;
    rmSync(directory, { recursive: true, force: true });
  };
  let said = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (said += text));
  const connect = async () => {
    const [, endpoint, port] = /API: (http:\/\/127\.0\.0\.1:(\d+))/.exec(said) ?? [];
    if (endpoint === undefined) throw new Error(`MinIO has not started: ${said}`);
    const settings = { endpoint, region: 'us-east-1', forcePathStyle: true, defaultsMode: 'standard' };
    const client = new S3Client({ ...settings, credentials: { ...MINIO_KEY } });
    await client.send(new ListBucketsCommand());
    return { endpoint, port: Number(port), client, stop };
  };
  return vi.waitFor(connect, { timeout: 100_000, interval: 100 }).catch(async (error) => {
    await stop();
    throw error;
  });
}
