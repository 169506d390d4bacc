import { X509Certificate } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Interval, shardAdvice } from '../../web/src/pages/overview/rates.js';
import { ROOT } from '../support/broker.js';
import { authoritySettings, dashboardBroker } from './support.js';

test('the files are served under a strict policy, and nothing else is', async () => {
  const { origin } = await dashboardBroker();
  const page = await fetch(origin);
  expect(page.url).toBe(`${origin}/ui/`);
  expect(await page.text()).toContain('<title>Galgo</title>');
  expect(page.headers.get('content-security-policy')).toMatch(/^default-src 'none'; script-src 'self';/);
  expect(page.headers.get('content-security-policy')).not.toMatch(/unsafe|\*|data:/);

  const script = (headers) => fetch(`${origin}/ui/app.js`, { headers });
  const [gzipped, plain] = await Promise.all(
    ['gzip', 'gzip;q=0'].map((coding) => script({ 'accept-encoding': coding })),
  );
  expect([gzipped, plain].map(({ headers }) => headers.get('content-encoding'))).toEqual(['gzip', null]);
  expect(await gzipped.text()).toBe(await plain.text());
  expect((await script({ 'if-none-match': plain.headers.get('etag') })).status).toBe(304);
  for (const name of ['..%2F..%2Fpackage.json', 'constructor', 'assets.js']) {
    expect((await fetch(`${origin}/ui/${name}`)).status).toBe(404);
  }
});

test('a certificate logs its user in, and nobody gains rights by issuing one', async () => {
  const tls = await authoritySettings();
  const { broker, root, clientOf } = await dashboardBroker({ tls, websocket: { tls: true } });
  const userWith = async (username, global) => {
    await root.createUser({ username, password: 'secret', permissions: { global } });
    return clientOf({ username, password: 'secret' });
  };
  const operator = await userWith('operator', { manageServers: true });
  const admin = await userWith('admin', { manageServers: true, manageUsers: true });
  const reader = await userWith('reader', { readServers: true });
  const issue = (client, username, more = {}) => client.manage('certificates.issue', { username, ...more });
  const logInWith = ({ cert, key }) =>
    clientOf({
      transport: 'websocket',
      port: broker.websocket.port,
      tls: { ca: readFileSync(tls.client_ca_file), cert, key },
    });

  const refused = [
    [reader, 'reader'],
    [operator, 'admin'],
    [operator, 'iggy'],
    [operator, 'nobody'],
    [admin, 'iggy'],
  ];
  for (const [client, username] of refused) {
    await expect(issue(client, username), username).rejects.toMatchObject({ code: 'unauthorized' });
  }
  await expect(issue(admin, 'nobody')).rejects.toThrow('There is no user "nobody"');
  await expect(issue(root, 'iggy', { nameSpace: 'shop' })).rejects.toThrow('nameSpace');

  const own = await issue(operator, 'operator');
  expect((await (await logInWith(own)).getMe()).userId).toBe((await root.getUser('operator')).id);
  const confined = await logInWith(await issue(admin, 'operator', { namespace: 'shop' }));
  await expect(issue(confined, 'operator')).rejects.toThrow('tied to the stream');

  const { cert } = await issue(root, 'iggy', { days: 2 });
  expect((Date.parse(new X509Certificate(cert).validTo) - Date.now()) / 86_400_000).toBeCloseTo(2, 1);
  expect(broker.logs).toContainEqual(expect.objectContaining({ serial: own.serial, by: 'operator' }));
  expect(JSON.stringify(broker.logs)).not.toContain(own.key.split('\n')[1]);

  writeFileSync(tls.client_ca_key_file, readFileSync(tls.key_file));
  await expect(issue(root, ROOT.username)).rejects.toThrow('is not the key of an authority');
  rmSync(tls.client_ca_key_file);
  await expect(issue(root, ROOT.username)).rejects.toThrow('There is no file');
});

test('rates and percentiles come from what happened between two snapshots', () => {
  const snapshot = (uptimeSeconds, ...shards) => ({
    uptimeSeconds,
    bucketBoundsSeconds: [1, 2],
    shards: shards.map(([appendedMessages, counts], shard) => ({
      shard,
      appendedMessages,
      sendLatency: { counts },
    })),
  });
  const before = snapshot(10, [100, [500, 0, 0]], [0, [0, 0, 0]]);
  const interval = new Interval(before, snapshot(12, [140, [500, 40, 0]], [60, [25, 10, 25]]));
  expect([interval.rate('appendedMessages'), interval.rate('appendedMessages', 1)]).toEqual([50, 30]);
  expect([0.5, 0.99].map((share) => interval.percentile('sendLatency', share))).toEqual([1.5, 2]);
  expect(new Interval(before, before).percentile('sendLatency', 0.5)).toBeNull();
});

test.each([
  [0.3, [0.2, 0.5], 4, 'time to spare'],
  [0.9, [0.9, 0.9], 4, 'network thread'],
  [0.3, [0.9, 0.1], 1, 'Add partitions'],
  [0.3, [0.9, 0.1], 4, 'uneven'],
  [0.3, [0.9, 0.7], 4, 'raise shards.count'],
])(
  'with the acceptor at %d and shards at %j of %d partitions, the advice says "%s"',
  (acceptor, loads, partitionCount, text) => {
    expect(
      shardAdvice(
        acceptor,
        loads.map((busy) => ({ busy, partitionCount })),
      ).text,
    ).toContain(text);
  },
);
