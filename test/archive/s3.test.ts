import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import {
  CreateBucketCommand,
  GetObjectRetentionCommand,
  ListObjectsV2Command,
  PutObjectLockConfigurationCommand,
} from '@aws-sdk/client-s3';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { commandLine } from '../cli/support.js';
import { spawnBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, textsOf } from '../support/topic.js';
import { lacksMinio, MINIO_KEY, startMinio } from './minio.js';
import { awsEnvironment } from './mock-s3.js';
import { CAPPED, fill, SOON, segmentsIn, startArchiving, textsAt, untilTrimmed } from './support.js';

const MANIFESTS = ['manifest', 'manifest-copy'];

describe.skipIf(lacksMinio)('on MinIO', () => {
  let minio: Awaited<ReturnType<typeof startMinio>>;
  let port = 0;
  const credentials = {
    s3_access_key_id: MINIO_KEY.accessKeyId,
    s3_secret_access_key: MINIO_KEY.secretAccessKey,
  };

  beforeAll(async () => {
    minio = await startMinio();
    port = minio.port;
    await minio.client.send(new CreateBucketCommand({ Bucket: 'bucket' }));
  }, 120_000);
  afterAll(() => minio?.stop());

  async function namesIn(Bucket, Prefix) {
    const { Contents } = await minio.client.send(new ListObjectsV2Command({ Bucket, Prefix }));
    return Contents.map(({ Key }) => Key.split('/').at(-1));
  }

  /** `relay.fault` sees each request first, and returns true if it has dealt with it. */
  async function startRelay(prefix) {
    const relay = { fault: undefined, garbles: false, settings: {}, env: awsEnvironment() };
    const server = createServer((incoming, outgoing) => {
      const { method, url: path, headers, socket } = incoming;
      if (relay.fault?.({ method, url: path.split('?')[0], socket }, outgoing)) return;
      const passed = request({ host: '127.0.0.1', port, method, path, headers }, async (reply) => {
        const body = Buffer.concat(await reply.toArray());
        if (relay.garbles && body.length > 4000) body[2000] ^= 1;
        outgoing.writeHead(reply.statusCode, reply.headers).end(body);
      });
      incoming.on('error', () => passed.destroy()).pipe(passed.on('error', () => outgoing.destroy()));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => server.close().closeAllConnections());
    const s3_endpoint = `http://127.0.0.1:${server.address().port}`;
    relay.settings = { location: `s3://bucket/${prefix}`, s3_endpoint, ...credentials };
    for (const [key, value] of Object.entries(relay.settings))
      relay.env[`GALGO_ARCHIVE_${key.toUpperCase()}`] = value;
    return relay;
  }

  test('outages hold retention up and lose nothing, and readers of the log do not wait for the archive', async () => {
    const relay = await startRelay("outages/with space+(é)*'");
    relay.fault = (incoming) => incoming.socket.destroy();
    const broker = await startArchiving({ ...relay.settings, fetch_cache_size: 0 });
    const client = await broker.withTopic(CAPPED);
    await fill(client, 0, 10);
    await broker.logged(/Archiving is held up.*cannot be reached/);
    await expect.poll(broker.status, SOON).toMatchObject({ backlogSegments: 2 });
    Object.assign(relay, { fault: undefined, garbles: true });
    await broker.logged(/did not read back/);
    expect(segmentsIn(broker.path)).toHaveLength(3);
    relay.garbles = false;
    await untilTrimmed(broker.path);

    const stalled = [];
    relay.fault = (_, outgoing) => stalled.push(outgoing);
    const old = client.poll({ ...FIRST_PARTITION, from: 'first' });
    await expect.poll(() => stalled.length, SOON).toBeGreaterThan(0);
    const recent = await (await openConnection(broker)).poll({ ...FIRST_PARTITION, from: { offset: 8 } });
    expect(textsOf(recent)).toEqual(textsAt(8, 10));
    relay.fault = undefined;
    for (const outgoing of stalled) outgoing.writeHead(503).end();
    expect(textsOf(await old)).toEqual(textsAt(0, 10));
    await broker.close();

    relay.fault = () => true;
    const impatient = await startArchiving({ ...relay.settings, fetch_timeout: '50ms' }, broker.path);
    await expect(readAll(impatient.client)).rejects.toThrow('did not answer in time');
    await impatient.close();

    relay.fault = undefined;
    const wrong = await startArchiving({ ...relay.settings, s3_secret_access_key: 'hunter2' }, broker.path);
    await expect(readAll(wrong.client)).rejects.toThrow('403 SignatureDoesNotMatch');
    const said = JSON.stringify([broker.logs, wrong.logs, await wrong.status()]);
    for (const secret of ['hunter2', ...Object.values(credentials)]) expect(said).not.toContain(secret);
  });

  test('kills in an upload, in the last check and in a fetch lose nothing, and the bucket restores', async () => {
    const relay = await startRelay('kills');
    const env = {
      ...relay.env,
      GALGO_ARCHIVE_ENABLED: 'true',
      GALGO_ARCHIVE_INTERVAL: '20ms',
      GALGO_STORAGE_SEGMENT_SIZE: '4 KiB',
      GALGO_STORAGE_RETENTION_INTERVAL: '20ms',
      GALGO_STORAGE_SYNC_INTERVAL: '20ms',
    };
    const path = scratchDirectory();
    let broker: Awaited<ReturnType<typeof spawnBroker>>;
    let count = 0;
    const lastCheck = () => {
      let isPublished = false;
      return ({ method, url }) => {
        isPublished ||= url.endsWith('manifest-copy');
        return isPublished && method === 'GET' && /[\da-f]{64}$/.test(url);
      };
    };
    const moments = [
      ({ method, url }) => method === 'PUT' && /[\da-f]{64}$/.test(url),
      ({ method, url }) => method === 'PUT' && url.endsWith('manifest-copy'),
      lastCheck(),
    ];
    for (const isMoment of moments) {
      let reached = false;
      relay.fault = (incoming) => (reached ||= isMoment(incoming));
      broker = await spawnBroker({ path, shards: 1, env });
      await fill(
        await (count === 0 ? openWithTopic(broker, CAPPED) : openConnection(broker)),
        count,
        count + 6,
      );
      count += 6;
      await expect.poll(() => reached, SOON).toBe(true);
      await broker.kill();
    }
    relay.fault = undefined;
    broker = await spawnBroker({ path, shards: 1, env });
    await untilTrimmed(path);
    relay.fault = ({ url }) => /[\da-f]{64}$/.test(url) && broker.kill();
    void (await openConnection(broker)).poll({ ...FIRST_PARTITION, from: 'first' }).catch(() => {});
    await broker.exited;
    relay.fault = undefined;
    const survivor = await startArchiving(relay.settings, path);
    expect(await readAll(survivor.client)).toEqual(textsAt(0, 18));

    const cli = commandLine(scratchDirectory(), relay.env);
    expect(await cli.json('restore s3://bucket/kills new')).toMatchObject({ kind: 'archive', messages: 16 });
    const copy = await startArchiving({ enabled: false }, join(cli.directory, 'new'), { storage: {} });
    expect(await readAll(copy.client)).toEqual(textsAt(0, 16));
    await copy.close();

    await survivor.client.purgeTopic('s', 't');
    await survivor.archived();
    expect(await cli.json('restore s3://bucket/kills --list')).toMatchObject([{ messages: 0 }]);
    await expect.poll(() => namesIn('bucket', 'kills/'), SOON).toEqual(MANIFESTS);
  });

  test('a bucket with Object Lock takes an archive and a backup, and a purge there still goes through', async () => {
    const Bucket = 'locked';
    await minio.client.send(new CreateBucketCommand({ Bucket, ObjectLockEnabledForBucket: true }));
    const Rule = { DefaultRetention: { Mode: 'COMPLIANCE', Days: 1 } };
    await minio.client.send(
      new PutObjectLockConfigurationCommand({
        Bucket,
        ObjectLockConfiguration: { ObjectLockEnabled: 'Enabled', Rule },
      }),
    );
    const relay = await startRelay('');
    const broker = await startArchiving({ ...relay.settings, location: 's3://locked/archive' });
    const client = await broker.withTopic(CAPPED);
    await fill(client, 0, 10);
    await untilTrimmed(broker.path);
    const env = {
      ...relay.env,
      GALGO_SYSTEM_PATH: broker.path,
      GALGO_ARCHIVE_LOCATION: 's3://locked/archive',
    };
    const cli = commandLine(scratchDirectory(), env);
    const { id } = await cli.json('backup s3://locked/backups');
    const { Retention } = await minio.client.send(
      new GetObjectRetentionCommand({ Bucket, Key: `backups/${id}/manifest` }),
    );
    expect(Retention.Mode).toBe('COMPLIANCE');

    await client.purgeTopic('s', 't');
    await broker.archived();
    await expect.poll(() => namesIn(Bucket, 'archive/'), SOON).toEqual(MANIFESTS);
    await cli.ok('restore s3://locked/backups new');
    const copy = await startArchiving({ enabled: false }, join(cli.directory, 'new'), {
      storage: { retention_interval: '1h' },
    });
    expect(await readAll(copy.client)).toEqual(textsAt(0, 10));
  });

  test("a profile's role is assumed, and the temporary credentials are good for a backup", async () => {
    const broker = await startArchiving({ enabled: false });
    await fill(await broker.withTopic(), 0, 2);
    const env = awsEnvironment({
      AWS_PROFILE: 'backups',
      AWS_ENDPOINT_URL_STS: minio.endpoint,
      GALGO_ARCHIVE_S3_ENDPOINT: minio.endpoint,
      GALGO_SYSTEM_PATH: broker.path,
    });
    const profiles = [
      '[profile backups]\nrole_arn = arn:aws:iam::123456789012:role/backups\nsource_profile = base',
      `[profile base]\naws_access_key_id = ${MINIO_KEY.accessKeyId}\naws_secret_access_key = ${MINIO_KEY.secretAccessKey}`,
    ];
    writeFileSync(env.AWS_CONFIG_FILE, profiles.join('\n'));
    expect(await commandLine(scratchDirectory(), env).json('backup s3://bucket/role')).toMatchObject({
      messages: 2,
    });
  });
});
