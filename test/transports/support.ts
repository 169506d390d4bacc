import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { QUIC_ADDON_PATH } from '../../dist/base/quic-addon.js';
import { Connection } from '../../dist/client/index.js';
import { generate } from '../../dist/core/certs/directory.js';
import { ROOT, startTestBroker } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';

export const skipQuic = !process.env.CI && !existsSync(QUIC_ADDON_PATH);
if (skipQuic) console.warn('Skipping the tests of QUIC: its addon is not built, which needs cargo.');

export const WAYS = [
  { name: 'TCP', transport: 'tcp', tls: false },
  { name: 'TCP with TLS', transport: 'tcp', tls: true },
  { name: 'WebSocket', transport: 'websocket', tls: false },
  { name: 'WebSocket with TLS', transport: 'websocket', tls: true },
  { name: 'HTTP', transport: 'http', tls: false },
  { name: 'HTTP with TLS', transport: 'http', tls: true },
  ...(skipQuic ? [] : [{ name: 'QUIC', transport: 'quic', tls: true }]),
];
export const SECURE_WAYS = WAYS.filter(({ tls }) => tls);

export const inDays = (days) => new Date(Date.now() + days * 86_400_000);

export async function makeCertificates() {
  const directory = join(scratchDirectory(), 'certs');
  const files = await generate(directory, [], { username: ROOT.username }, inDays(1));
  const settings = {
    cert_file: files.server.certFile,
    key_file: files.server.keyFile,
    client_ca_file: files.caFile,
    revoked_file: files.revokedFile,
  };
  return { directory, ...files, settings, ca: await readFile(files.caFile) };
}

export async function holding({ certFile, keyFile }) {
  return { cert: await readFile(certFile), key: await readFile(keyFile) };
}

/** A broker that has stream `s` with topic `t`, and root's connection to it by one of the `WAYS`. */
export async function brokerOver({ transport, tls }, settings = {}) {
  const certs = tls ? await makeCertificates() : undefined;
  const running = await startTestBroker({
    shards: { count: 1 },
    ...settings,
    [transport]: { ...(transport !== 'quic' && { tls }), ...settings[transport] },
    tls: { ...certs?.settings, ...settings.tls },
  });
  const { port } = running[transport];
  const connect = async (options = ROOT) => {
    const secured = tls && { ca: certs.ca, ...options.tls };
    const connection = await Connection.open({ transport, port, ...options, tls: secured });
    onTestFinished(() => connection.close());
    return connection;
  };
  const root = await connect({ ...ROOT, tls: certs && (await holding(certs.client)) });
  await root.createStream('s');
  await root.createTopic('s', 't');
  return { broker: { ...running, port, connect }, root, certs };
}
