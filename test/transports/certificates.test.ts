import { createPrivateKey, X509Certificate } from 'node:crypto';
import { copyFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { issue, revoke } from '../../dist/core/certs/directory.js';
import { at, outcome, ROOT } from '../core/harness.js';
import { startTestBroker } from '../support/broker.js';
import { brokerOver, holding, inDays, makeCertificates, SECURE_WAYS } from './support.js';

const REFUSED = expect.stringMatching(/^connection(Failed|Lost)$/);

describe.each(SECURE_WAYS)('over $name', (way) => {
  test('a certificate logs in, unless it is foreign, expired, revoked or for nobody', async () => {
    const { broker, root, certs } = await brokerOver(way);
    const username = 'a "b", #ü\\';
    const { id } = await root.createUser({ username, password: 'secret' });
    const showing = async (files) => broker.connect({ tls: await holding(await files) });
    const issued = await issue(certs.directory, { username }, inDays(1));
    const holder = await showing(issued);
    expect((await holder.getMe()).userId).toBe(id);
    expect(await outcome(holder.getStreams())).toBe('unauthorized');

    expect(await outcome(showing((await makeCertificates()).client))).toEqual(REFUSED);
    expect(await outcome(showing(certs.server))).toEqual(REFUSED);
    expect(await outcome(showing(issue(certs.directory, ROOT, inDays(-0.5))))).toEqual(REFUSED);
    expect(await outcome(showing(issue(certs.directory, { username: 'nobody' }, inDays(1))))).toBe(
      'invalidCredentials',
    );
    expect(await outcome(broker.connect({ token: 'certificate' }))).toBe('invalidToken');

    await revoke(certs.directory, issued.certFile);
    await broker.reloadCertificates();
    expect((await holder.closed).code).toBe('connectionLost');
    expect(await outcome(showing(issued))).toEqual(REFUSED);
    expect(await outcome(root.ping())).toBe('done');
  });

  test('a namespace hides everything else, even from root with a password', async () => {
    const { broker, root, certs } = await brokerOver(way, { tls: { require_client_certificate: true } });
    expect(await outcome(broker.connect())).toEqual(REFUSED);
    const { id } = await root.createStream('other');
    for (const stream of ['s', 'other'])
      await root.createTopic(stream, 'table', { options: { cleanup: 'compact' } });
    const tls = await holding(await issue(certs.directory, { ...ROOT, namespace: 's' }, inDays(1)));
    for (const client of [await broker.connect({ tls }), await broker.connect({ ...ROOT, tls })]) {
      expect(await outcome(client.send(at(0), ['a']))).toBe('done');
      expect((await client.getStreams()).map(({ name }) => name)).toEqual(['s']);
      expect(await outcome(client.manage('topics.compact', { stream: 's', topic: 'table' }))).toBe('done');
      const outside = [
        ...['other', id].map((stream) => client.manage('topics.compact', { stream, topic: 'table' })),
        client.manage('system.reloadCertificates', { stream: 's', topic: 'table' }),
        ...['other', id, 'missing', 99].map((stream) => client.getStream(stream)),
        client.createStream('new'),
        client.updateStream('s', { name: 'new' }),
        client.createToken('way out'),
        client.getUsers(),
        client.getClients(),
        client.getStats(),
      ];
      expect(new Set(await Promise.all(outside.map(outcome)))).toEqual(new Set(['unauthorized']));
    }
  });

  test('a client checks the broker, which takes a new certificate in DER and survives a bad one', async () => {
    const { broker, root, certs } = await brokerOver(way);
    const next = await makeCertificates();
    const trusting = (tls) => outcome(broker.connect({ ...ROOT, tls }));
    expect(await trusting({ ca: next.ca })).toBe('connectionFailed');
    expect(await trusting({ ca: undefined })).toBe('connectionFailed');
    expect(await trusting({ serverName: 'elsewhere.test' })).toBe('connectionFailed');
    expect(await trusting({ ca: next.ca, verify: false })).toBe('done');

    const { cert, key } = await holding(next.server);
    writeFileSync(certs.server.certFile, new X509Certificate(cert).raw);
    await expect(broker.reloadCertificates()).rejects.toThrow('is not the key of');
    expect(await trusting({})).toBe('done');
    writeFileSync(certs.server.keyFile, createPrivateKey(key).export({ format: 'der', type: 'sec1' }));
    await broker.reloadCertificates();
    const utf16 = Buffer.from(`\ufeff${next.ca}`.replaceAll('\n', '\r\n'), 'utf16le');
    expect(await trusting({ ca: utf16 })).toBe('done');
    expect(await outcome(root.ping())).toBe('done');
  });
});

test('unusable certificate settings stop the start, and say why', async () => {
  const { settings, caFile, revokedFile } = await makeCertificates();
  const start = (tls) => expect(startTestBroker({ tls })).rejects;
  await start({ cert_file: settings.cert_file }).toThrow('go together');
  await start({ require_client_certificate: true }).toThrow('need tls.client_ca_file');
  await start({ ...settings, key_file: caFile }).toThrow(`${caFile} holds no private key`);
  await start({ ...settings, cert_file: `${caFile}x` }).toThrow('There is no file');
  copyFileSync(caFile, revokedFile);
  await start(settings).toThrow('holds no revocation list');
});
