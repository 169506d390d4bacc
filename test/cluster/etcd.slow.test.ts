import { cpSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { eventually, hasEtcd, startEtcd } from '../support/etcd.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';
import { makeCertificates } from '../transports/support.js';
import { localNodes } from './local-nodes.js';

async function ownEtcd(options = {}) {
  // Elections are what a start of etcd waits for.
  const flags = ['--heartbeat-interval=50', '--election-timeout=250', ...(options.flags ?? [])];
  const etcd = await startEtcd({ ...options, flags });
  onTestFinished(() => etcd.close());
  return etcd;
}

describe.skipIf(skipWithout(hasEtcd, 'etcd', 'the tests of losing etcd'))('etcd', () => {
  test('writes go on, each once, while one member is frozen and then another killed', async () => {
    const etcd = await ownEtcd({ size: 3 });
    const node = await localNodes(etcd, { lease: '10s' }).start('a');
    etcd.members[0].freeze();
    await node.createStream('frozen');
    etcd.members[0].thaw();
    await etcd.members[1].kill();
    await node.createStream('killed');
    expect(node.streamNames()).toEqual(['frozen', 'killed']);
  });

  test('a login with rights to the prefix alone serves, also when a restart has ended its token', async () => {
    const etcd = await ownEtcd({ flags: ['--bcrypt-cost=4'] });
    const { start, prefix } = localNodes(etcd, { etcd_username: 'galgo', etcd_password: 'right' });
    for (const command of [
      'user add root:root',
      'user grant-role root root',
      'role add galgo',
      `role grant-permission galgo --prefix readwrite ${prefix}`,
      'user add galgo:right',
      'user grant-role galgo galgo',
      'auth enable',
    ])
      etcd.control(...command.split(' '));
    await expect(start('a', { etcd_password: 'wrong' })).rejects.toThrow('authentication failed');
    await expect(start('a', { etcd_username: 'none', etcd_password: 'none' })).rejects.toThrow(
      'etcd refuses',
    );
    await expect(start('a', { name: 'another' })).rejects.toThrow('permission denied');
    const [a, b] = [await start('a'), await start('b')];
    await etcd.kill();
    await etcd.start();
    await eventually(() => a.log.problem === undefined);
    await a.createStream('after');
    expect(b.streamNames()).toEqual(['after']);
  });

  test('TLS serves, and a certificate that is not trusted is named', async () => {
    const { server, client, caFile } = await makeCertificates();
    const flags = [`--cert-file=${server.certFile}`, `--key-file=${server.keyFile}`];
    const etcd = await ownEtcd({ scheme: 'https', flags });
    const { start } = localNodes(etcd);
    await expect(start('a')).rejects.toThrow(/certificate/);
    const { certFile, keyFile } = client;
    const node = await start('a', { etcd_ca_file: caFile, etcd_cert_file: certFile, etcd_key_file: keyFile });
    await node.createStream('secure');
    expect(node.streamNames()).toEqual(['secure']);
  });

  test('nodes put the log back when etcd is restored to the past, or has lost it, but only all together', async () => {
    const etcd = await ownEtcd();
    const [member] = etcd.members;
    const { start } = localNodes(etcd, { lease: '2s' });
    const [a, b, c] = [await start('a'), await start('b'), await start('c')];
    const whenWritable = (node, name) =>
      eventually(() => node.log.problem === undefined).then(() => node.createStream(name));
    await a.createStream('before');
    const backup = scratchDirectory();
    etcd.freeze();
    cpSync(member.path, backup, { recursive: true });
    etcd.thaw();
    await b.createStream('since');

    await etcd.wipe();
    cpSync(backup, member.path, { recursive: true });
    await etcd.start();
    await eventually(() =>
      [a, b, c].some(({ logs }) => logs.some(({ msg }) => msg.includes('back into etcd'))),
    );
    await whenWritable(c, 'restored');
    await eventually(() => a.streamNames().length === 3);

    await c.stop();
    await b.stop();
    await whenWritable(a, 'only a has this');
    await etcd.wipe();
    await etcd.start();
    await eventually(() => a.logs.some(({ msg }) => msg.includes('have reached it too: b, c')));
    await expect(a.createStream('too early')).rejects.toMatchObject({ code: 'etcdUnavailable' });
    const back = await start('b', { path: b.path, lost_nodes: 'c' });
    await whenWritable(back, 'lost');
    await a.log.catchUp();
    for (const node of [a, back, await start('c', { path: c.path })])
      expect(node.streamNames()).toEqual(['before', 'since', 'restored', 'only a has this', 'lost']);
    expect(a.faults).toEqual([]);
  });

  test('a node that was away since before the backup helps to put the log back, and does not go on from the backup', async () => {
    const etcd = await ownEtcd();
    const [member] = etcd.members;
    const { start, keys } = localNodes(etcd, { lease: '5s' });
    const [a, , away] = [await start('a'), await start('b'), await start('away')];
    await away.stop();
    const backup = scratchDirectory();
    etcd.freeze();
    cpSync(member.path, backup, { recursive: true });
    etcd.thaw();
    await a.createStream('since');

    await etcd.wipe();
    cpSync(backup, member.path, { recursive: true });
    await etcd.start();
    await eventually(() => keys('board/offers/').length === 2);
    const back = await start('away', { path: away.path });
    expect(back.streamNames()).toEqual(['since']);
    await back.createStream('after');
    await eventually(() => a.streamNames().length === 2);
  });
});
