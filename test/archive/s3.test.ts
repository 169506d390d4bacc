import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { AwsClient } from 'aws4fetch';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { commandLine } from '../cli/support.js';
import { spawnBroker } from '../support/broker.js';
import { pythonWith, skipPython } from '../support/python.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll, textsOf } from '../support/topic.js';
import { CAPPED, fill, SOON, segmentsIn, startArchiving, textsAt, untilTrimmed } from './support.js';

/** After its first four requests, moto checks every signature. */
const MOTO = `
import os, sys, logging
os.environ['INITIAL_NO_AUTH_ACTION_COUNT'] = '4'
os.environ['AWS_EC2_METADATA_DISABLED'] = 'true'
logging.getLogger('werkzeug').disabled = True
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer('127.0.0.1', 0, verbose=False)
server.start()
print(server.get_host_and_port()[1])
sys.stdin.read()
`;

describe.skipIf(skipPython)('on an S3-compatible server', () => {
  let moto: ChildProcessWithoutNullStreams;
  let port = 0;
  let credentials = {};

  beforeAll(async () => {
    // Most of its services are never imported, so they need not be compiled.
    const install = ['--no-compile', 'moto[s3]==5.2.7', 'flask', 'flask-cors'];
    moto = (await pythonWith('moto-5.2.7', install)).spawn('-c', MOTO);
    moto.stderr.resume();
    port = Number(await once(moto.stdout, 'data'));
    const call = async (service, path, init) => {
      const client = new AwsClient({
        accessKeyId: 'a',
        secretAccessKey: 'b',
        service,
        region: 'us-east-1',
        retries: 0,
      });
      const response = await client.fetch(`http://127.0.0.1:${port}/${path}`, init);
      expect(response.status).toBe(200);
      return response.text();
    };
    const headers = { 'content-type': 'application/x-www-form-urlencoded' };
    const iam = (fields) =>
      call('iam', '', {
        headers,
        body: String(new URLSearchParams({ Version: '2010-05-08', UserName: 'galgo', ...fields })),
      });
    await call('s3', 'bucket', { method: 'PUT' });
    await iam({ Action: 'CreateUser' });
    const policy = { Version: '2012-10-17', Statement: [{ Effect: 'Allow', Action: 's3:*', Resource: '*' }] };
    await iam({ Action: 'PutUserPolicy', PolicyName: 'all', PolicyDocument: JSON.stringify(policy) });
    const key = await iam({ Action: 'CreateAccessKey' });
    credentials = {
      s3_access_key_id: /<AccessKeyId>(.*?)</.exec(key)[1],
      s3_secret_access_key: /<SecretAccessKey>(.*?)</.exec(key)[1],
    };
  }, 300_000);
  afterAll(() => moto?.kill());

  /** `relay.fault` sees each request first, and returns true if it has dealt with it. */
  async function startRelay(prefix) {
    const relay = { fault: undefined, garbles: false, settings: {}, env: {} };
    const server = createServer((incoming, outgoing) => {
      if (relay.fault?.(incoming, outgoing)) return;
      const { method, url: path, headers } = incoming;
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
    const relay = await startRelay('outages/with space');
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
    let removals = 0;
    relay.fault = ({ method }) => {
      if (method === 'DELETE') removals += 1;
    };
    await survivor.archived();
    expect(await cli.json('restore s3://bucket/kills --list')).toMatchObject([{ messages: 0 }]);
    expect(removals).toBe(8);
  });
});
