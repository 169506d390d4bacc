import { X509Certificate } from 'node:crypto';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { identityAsPem } from '../../dist/base/pem.js';
import { createAuthority } from '../../dist/core/certs/authority.js';
import { scratchDirectory } from '../support/scratch.js';
import { skipQuic } from '../transports/support.js';
import { commandLine } from './support.js';

test('a certificate from galgo certs logs in until it is revoked and the broker hears SIGHUP', {
  timeout: 180_000,
}, async () => {
  const galgo = commandLine(scratchDirectory(), {
    GALGO_TCP_TLS: 'true',
    GALGO_TLS_CERT_FILE: 'certs/server/cert.pem',
    GALGO_TLS_KEY_FILE: 'certs/server/key.pem',
    GALGO_TLS_CLIENT_CA_FILE: 'certs/ca/cert.pem',
    GALGO_TLS_REVOKED_FILE: 'certs/revoked.pem',
  });
  await galgo.script('certs generate', 'certs issue --user iggy --namespace dev --output mine');
  expect(statSync(join(galgo.directory, 'certs/ca/key.pem')).mode & 0o777).toBe(0o600);
  const broker = await galgo.serve();
  onTestFinished(() => broker.child.kill('SIGKILL'));
  const mine = '--tls-ca-file certs/ca/cert.pem --tls-cert-file mine/cert.pem --tls-key-file mine/key.pem';
  await galgo.script('stream create other', `${mine} stream create dev`);
  expect((await galgo.json(`${mine} stream list`)).map(({ name }) => name)).toEqual(['dev']);

  const whole = '--tls-cert-file certs/client/cert.pem --tls-key-file certs/client/key.pem';
  expect(await galgo.ok(`${whole} login`)).toContain('or until its certificate ends');

  const again = await galgo.run('shell', 'certs revoke mine/cert.pem\ncerts generate');
  expect(again.stderr).toContain('nothing is overwritten');
  broker.child.kill('SIGHUP');
  await broker.until(/Reloaded the certificates/);
  expect(await galgo.run(`${mine} stream list`)).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('certificate may be revoked'),
  });
  await broker.until(/certificate is revoked/);

  await galgo.script('me', 'certs revoke certs/client/cert.pem');
  broker.child.kill('SIGHUP');
  await broker.until(/Reloaded the certificates/);
  expect((await galgo.run('me')).stderr).toMatch(/login .* has ended/);
});

test("the broker's own certificate cannot be revoked, and a host has no empty label", async () => {
  const galgo = commandLine(scratchDirectory());
  expect((await galgo.run('certs generate --host a..b')).stderr).toContain('Give a host name');
  await galgo.ok('certs generate --host *.a.b');
  expect((await galgo.run('certs revoke certs/server/cert.pem')).stderr).toContain("no client's certificate");
});

test('a certificate ends with its authority, and an expired authority issues none', async () => {
  const galgo = commandLine(scratchDirectory());
  const authorityIn = async (name, leftMs) => {
    const { cert, key } = identityAsPem(await createAuthority(new Date(Date.now() + leftMs)));
    const folder = join(galgo.directory, name, 'ca');
    mkdirSync(folder, { recursive: true });
    writeFileSync(join(folder, 'cert.pem'), cert);
    writeFileSync(join(folder, 'key.pem'), key);
    return new X509Certificate(cert);
  };
  const { validTo } = await authorityIn('old', 3_600_000);
  await galgo.ok('certs issue --directory old --user ada --output ada');
  expect(new X509Certificate(readFileSync(join(galgo.directory, 'ada/cert.pem'))).validTo).toBe(validTo);

  await authorityIn('expired', -3_600_000);
  expect((await galgo.run('certs issue --directory expired --user ada')).stderr).toContain('has expired');
});

test.each([['websocket --tls', 'websocket+tls'], ...(skipQuic ? [] : [['quic', 'quic']])])(
  'galgo bench runs over %s',
  async (words, transport) => {
    const report = await commandLine(scratchDirectory()).json(
      `bench -b 2 -P 10 --threads 1 pp -p 1 ${words}`,
    );
    expect(report).toMatchObject({ transport, roles: [{ messages: 20 }] });
  },
);
