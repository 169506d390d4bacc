import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { snapshotOf } from '../log/support.js';
import { eventually, hasEtcd, startEtcd } from '../support/etcd.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';
import { localNodes } from './local-nodes.js';

/** Passes requests on to etcd. `proxy.treat` may say of one that it is to be dropped, before or after etcd has it, or muted. */
async function startProxy(etcd) {
  const proxy = { treat: () => undefined, paths: [] };
  const server = createServer(async (incoming, outgoing) => {
    const body = Buffer.concat(await incoming.toArray().catch(() => []));
    const fate = () => proxy.treat(incoming.url, body.toString());
    proxy.paths.push(incoming.url);
    const first = fate();
    if (first === 'dropRequest') return outgoing.destroy();
    const passed = request(etcd.urls[0] + incoming.url, { method: 'POST' }, (reply) => {
      if (first === 'dropReply') return outgoing.destroy();
      outgoing.writeHead(reply.statusCode);
      reply.on(
        'data',
        (bytes) => (incoming.url === '/v3/watch' && fate() === 'mute') || outgoing.write(bytes),
      );
      reply.on('end', () => outgoing.end());
    });
    outgoing.on('close', () => passed.destroy());
    passed.on('error', () => outgoing.destroy()).end(body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return Object.assign(proxy, { url: `http://127.0.0.1:${server.address().port}` });
}

const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}`);

describe.skipIf(skipWithout(hasEtcd, 'etcd', "the tests of a cluster's log"))("a cluster's log", () => {
  let etcd: Awaited<ReturnType<typeof startEtcd>>;
  beforeAll(async () => {
    etcd = await startEtcd();
  });
  afterAll(() => etcd.close());

  test('nodes that start and write at once found one cluster, and each change holds on all when it is answered', async () => {
    const { start } = localNodes(etcd);
    const nodes = await Promise.all(['a', 'b', 'c'].map((name) => start(name)));
    expect(nodes.map(({ self }) => self.id).sort()).toEqual([1, 2, 3]);
    const create = async (node, name) => {
      await node.createStream(name);
      for (const each of nodes) expect(each.streamNames()).toContain(name);
    };
    await Promise.all(nodes.flatMap((node) => numbered(node.name, 5).map((name) => create(node, name))));
    const [first, ...others] = nodes.map(({ catalog }) => catalog.state.snapshot());
    expect(first.streams.entries.map(({ id }) => id)).toEqual([...Array(15).keys()]);
    expect(others).toEqual([first, first]);
  });

  test.each(['dropReply', 'dropRequest'])('a write that meets %s is made once', async (fate) => {
    const proxy = await startProxy(etcd);
    const node = await localNodes(etcd).start('a', { etcd: [proxy.url] });
    let leftCount = 2;
    proxy.treat = (_, body) => (body.includes('request_put') && leftCount-- > 0 ? fate : undefined);
    await node.createStream('once');
    expect([node.streamNames(), leftCount < 2]).toEqual([['once'], true]);
  });

  test('a write that etcd never confirms has an unknown outcome, and one that never reaches it changes nothing', async () => {
    const proxy = await startProxy(etcd);
    const node = await localNodes(etcd).start('a', { etcd: [proxy.url], lease: '2s' });
    proxy.treat = (_, body) => {
      if (!body.includes('request_put')) return undefined;
      proxy.treat = () => 'dropRequest';
      return 'dropReply';
    };
    await expect(node.createStream('landed')).rejects.toMatchObject({ code: 'outcomeUnknown' });
    await expect(node.createStream('refused')).rejects.toMatchObject({ code: 'etcdUnavailable' });
    proxy.treat = () => undefined;
    await eventually(() => node.log.problem === undefined);
    expect(node.streamNames()).toEqual(['landed']);
  });

  test('a start outlasts an etcd that does not confirm its joining, and joins once', async () => {
    const proxy = await startProxy(etcd);
    const { start, prefix } = localNodes(etcd, { lease: '2s' });
    await (await start('a')).stop();
    const isEntry = (body) =>
      JSON.parse(body).success?.some(({ request_put }) =>
        atob(request_put?.key ?? '').startsWith(`${prefix}log/`),
      );
    proxy.treat = (path, body) => {
      if (path !== '/v3/kv/txn' || !isEntry(body)) return undefined;
      proxy.treat = () => 'dropRequest';
      setTimeout(() => Object.assign(proxy, { treat: () => undefined }), 2500);
      return 'dropReply';
    };
    const node = await start('b', { etcd: [proxy.url] });
    expect(JSON.stringify(node.logs)).toContain('Waiting. etcd did not say whether it took the change');
    expect([node.self.incarnation, node.state.nodes.get(node.self.id).incarnation]).toEqual([1, 1]);
    expect(node.faults).toEqual([]);
  });

  test('a watch that goes silent hides nothing, and is replaced', async () => {
    const proxy = await startProxy(etcd);
    const { start } = localNodes(etcd);
    const [writer, reader] = [await start('a'), await start('b', { etcd: [proxy.url] })];
    const watchCount = () => proxy.paths.filter((path) => path === '/v3/watch').length;
    const before = watchCount();
    proxy.treat = (path) => (path === '/v3/watch' ? 'mute' : undefined);
    await writer.setValue('key', 'news');
    await eventually(() => reader.state.values.get('key') === 'news' && watchCount() > before);
  });

  test('the log is trimmed and compacted, and nodes that missed entries take a snapshot of several chunks', async () => {
    const proxy = await startProxy(etcd);
    const { start, keys, prefix } = localNodes(etcd, { lease: '1m' });
    const [writer, cutOff, stopped] = [
      await start('a'),
      await start('b', { etcd: [proxy.url] }),
      await start('c'),
    ];
    await writer.createStream('doomed');
    await stopped.stop();
    const earlyRevision = writer.log.board.revision;
    proxy.treat = () => 'dropRequest';
    // Without the wait for the node that is cut off.
    const commit = (change) => writer.catalog.order.append(change, writer.catalog.state.commit);
    await commit({ type: 'deleteStream', streamId: 0 });
    await commit({ type: 'createStream', id: 1, name: 'new', createdAt: 1 });
    const large = randomBytes(700_000);
    await writer.setValue('large', large);
    for (let count = 0; count < 260; count++) await writer.setValue('count', count);
    await eventually(() => keys('log/').length < 100);
    await writer.setValue('count', 'last');
    await writer.log.trim(1);
    expect([keys('log/').length, keys('snapshots/').length]).toEqual([1, 2]);
    expect(() => etcd.control('get', `${prefix}board/head`, `--rev=${earlyRevision}`)).toThrow('compacted');

    proxy.treat = () => undefined;
    await cutOff.log.catchUp();
    for (const node of [cutOff, await start('c', { path: stopped.path })]) {
      expect(node.streamNames()).toEqual(['new']);
      expect([...node.catalog.state.cleanups.values()]).toEqual([{ of: 'stream', streamId: 0 }]);
      expect(large.equals(node.state.values.get('large'))).toBe(true);
    }
  });

  test('a node that loses its lease is given up and taken back, but nobody is when all have lost theirs', async () => {
    const proxies = [await startProxy(etcd), await startProxy(etcd)];
    const { start, keys } = localNodes(etcd, { lease: '2s' });
    const a = await start('a', { etcd: [proxies[0].url] });
    await start('b', { etcd: [proxies[1].url] });
    const seen = [];
    a.state.onChange(() => seen.push(a.statuses().b));
    for (const proxy of proxies) proxy.treat = () => 'dropRequest';
    await eventually(() => keys('board/claims/').length === 0);
    proxies[0].treat = () => undefined;
    await eventually(() => a.log.board.get('claims/a'));
    proxies[1].treat = () => undefined;
    await eventually(() => a.log.board.get('claims/b'));
    expect(seen).toEqual([]);

    proxies[1].treat = () => 'dropRequest';
    await eventually(() => a.statuses().b === 'down');
    proxies[1].treat = () => undefined;
    await eventually(() => a.statuses().b === 'up');
  });

  test('a start tells a clean stop from a kill, a copy, an old copy and an empty disk', async () => {
    const { start } = localNodes(etcd);
    await start('a');
    const copyOf = (path) => {
      const copy = scratchDirectory();
      cpSync(path, copy, { recursive: true });
      return copy;
    };
    const startOn = async (path, isClean) => {
      const node = await start('b', { path });
      await node.stop(isClean);
      expect(node.self.id).toBe(2);
      return node.start;
    };
    const path = scratchDirectory();
    await startOn(path, true);
    const old = copyOf(path);
    expect(await startOn(path, false)).toBe('clean');
    expect(await startOn(path, false)).toBe('restarted');
    expect(await startOn(copyOf(path), true)).toBe('rebooted');
    expect(await startOn(old, true)).toBe('rebooted');
    rmSync(join(old, 'streams'), { recursive: true });
    expect(await startOn(old, true)).toBe('wiped');
    expect(await startOn(scratchDirectory(), true)).toBe('wiped');
  });

  test('a wrong name, secret, key, version or cluster is refused with the cause, and nothing is written', async () => {
    const [key, otherKey] = ['11'.repeat(32), '22'.repeat(32)];
    const { start, prefix } = localNodes(etcd);
    const first = await start('a', { key });
    await first.createStream('a name to hide');
    expect(etcd.control('get', '--prefix', prefix)).not.toMatch(/a name to hide|sixteen letters/);
    const second = await start('b', { key });
    await second.stop();
    const foreign = await localNodes(etcd).start('b');
    await foreign.stop();
    const member = join(foreign.path, 'cluster', 'member');
    const clusterName = prefix.split('/')[2];
    writeFileSync(member, JSON.stringify({ ...JSON.parse(readFileSync(member, 'utf8')), clusterName }));

    const refuses = async (name, settings, cause) => {
      const { path = scratchDirectory() } = settings;
      const before = snapshotOf(path);
      await expect(start(name, { key, ...settings, path })).rejects.toThrow(cause);
      expect(snapshotOf(path)).toEqual(before);
    };
    await refuses('c', { secret: 'sixteen others!!' }, 'cluster.secret is not that of the cluster');
    await refuses('c', { key: undefined }, 'no key was given');
    await refuses('c', { key: otherKey }, 'not among those given');
    await refuses('c', { key: `${otherKey},${key}` }, 'which the node "a" lacks');
    await refuses('b', { path: second.path, name: 'other' }, 'but cluster.name is "other"');
    await refuses('c', { path: second.path }, 'belongs to the node "b"');
    await refuses('b', { path: foreign.path }, 'belongs to the cluster with the id');
    etcd.control('put', `${prefix}board/cluster`, JSON.stringify({ id: first.clusterId, version: 2 }));
    await refuses('c', {}, 'has version 2');
  });

  test('a second process cannot take the name of a node that runs', async () => {
    const { start } = localNodes(etcd, { lease: '2s' });
    const node = await start('a');
    await expect(start('a')).rejects.toThrow('is running elsewhere');
    expect([node.faults, node.state.nodes.get(1).incarnation]).toEqual([[], node.self.incarnation]);
  });

  test('a key is rotated node by node, and the old one is then needed no more', async () => {
    const [old, next] = ['11'.repeat(32), '22'.repeat(32)];
    const { start } = localNodes(etcd);
    const nodes = [await start('a', { key: old }), await start('b', { key: old })];
    await nodes[0].createStream('kept');
    for (const key of [`${old},${next}`, `${next},${old}`, next]) {
      for (const [index, { name, path, stop }] of nodes.entries()) {
        await stop();
        nodes[index] = await start(name, { path, key });
      }
    }
    expect((await start('c', { key: next })).streamNames()).toEqual(['kept']);
  });
});
