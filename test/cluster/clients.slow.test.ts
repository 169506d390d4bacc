/** What clients meet on a cluster's nodes, first while all are up and then through a death. The tests run in order. */
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer, connect as dial } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { buildApp } from '../../dist/apps/build.js';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { Connection } from '../../dist/client/connection/connection.js';
import { connect } from '../../dist/client/index.js';
import { outcome, read } from '../core/harness.js';
import { eventually, hasEtcd, startCluster } from '../support/cluster.js';
import { skipWithout } from '../support/programs.js';
import { pythonWithSdk, skipPython } from '../support/python.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
/** The last speaks Iggy 0.10. */
const SDK_VERSIONS = skipPython ? [] : ['0.6.0', '0.7.0', '0.8.0', '0.9.0', '0.9.1.dev5'];
/** Enough that each node deals one. */
const GROUPS = ['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h'];
const CONNECTORS = `[sinks.copy]\nplugin = "file"\nstream = "s"\ntopic = "sunk"\noptions = { path = "../sunk.ndjson" }\n`;

let cluster: Awaited<ReturnType<typeof startCluster>>;
let nodes = [];
let moduleBase64 = '';
const closers = [];

/** A client that stays on one node. */
async function on(node) {
  const client = await connect(node.url, { discover: false, reconnect: false });
  closers.push(() => client.close());
  return client;
}

/** One socket, whose login is a group's member. */
async function socketTo({ port }, login = { username: 'iggy', password: 'iggy' }) {
  const connection = await Connection.open({ port, ...login });
  closers.push(() => connection.close());
  return connection;
}

const at = (topic, partitionId, group) => ({ stream: 's', topic, partitionId, group });
const hand = async (member, group, topic = 't') => (await member.syncGroup('s', topic, group))?.partitionIds;
const attach = (client, home) => client.run(declaredCall('attachSession', { session: home.session.session }));
const hands = async (client, group) =>
  (await client.getGroup('s', 't', group)).members.map(({ partitionIds }) => partitionIds);

async function http(node, method, path, token, body) {
  const headers = { authorization: `Bearer ${token}`, ...(body && { 'content-type': 'application/json' }) };
  const response = await fetch(node.httpUrl + path, { method, headers, body: body && JSON.stringify(body) });
  const text = await response.text();
  return { status: response.status, token: text && JSON.parse(text).access_token?.token };
}
const logIn = async (node) =>
  (await http(node, 'POST', '/users/login', '', { username: 'iggy', password: 'iggy' })).token;
const statuses = (token, asked = nodes) =>
  Promise.all(asked.map(async (node) => (await http(node, 'GET', '/streams', token)).status));

/** One address for whichever node is first in `targets`. */
async function balancer(targets) {
  const server = createServer((socket) => {
    const onward = dial(targets[0].port, '127.0.0.1');
    for (const [from, to] of [
      [socket, onward],
      [onward, socket],
    ])
      from
        .on('error', () => {})
        .on('close', () => to.destroy())
        .pipe(to);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  closers.push(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

const connectorStates = async (client) =>
  (await client.inspect('connectors.status')).connectors.map(({ runner, state }) => `${runner} ${state}`);
const runsApps = async (node) => {
  const headers = { authorization: `Bearer ${await logIn(node)}` };
  return /^galgo_app_running.* 1$/m.test(await (await fetch(`${node.httpUrl}/metrics`, { headers })).text());
};
const appLogs = (node) => node.logs.filter(({ app }) => app === 'replier').map(({ msg }) => msg);
const shout = async (client) => String(await (await client.requestor('/s/shout')).request('hey'));

describe.skipIf(skipWithout(hasEtcd, 'etcd', "a cluster's clients"))(
  'a cluster',
  { timeout: 120_000 },
  () => {
    beforeAll(async () => {
      // First, as it would stall the relays between the nodes.
      const module = await buildApp(here('../../examples/apps/replier.ts'), { optimize: false });
      moduleBase64 = Buffer.from(module).toString('base64');
      cluster = await startCluster({
        canBeCut: true,
        env({ name, path }) {
          const work = `${path}-work`;
          mkdirSync(work);
          writeFileSync(join(work, 'connectors.toml'), CONNECTORS);
          return {
            GALGO_WORK_DIR: work,
            GALGO_CONNECTORS_FILE: join(work, 'connectors.toml'),
            GALGO_CLUSTER_FAILURE_TIMEOUT: '5s',
            GALGO_CLUSTER_LEASE: '5s',
            ...(name === 'n2' && { GALGO_ACCEPTORS_COUNT: '2' }),
          };
        },
      });
      nodes = cluster.nodes;
      const root = await on(nodes[0]);
      await root.createStream('s');
      await root.createTopic('s', 't', { partitionCount: 3 });
      for (const group of GROUPS) await root.createGroup('s', 't', group);
      for (const id of [0, 1, 2]) await root.send(at('t', id), ['a', 'b']);
    }, 120_000);

    afterAll(async () => {
      await cluster?.close();
      await Promise.allSettled(closers.map((close) => close()));
    });

    test('moves a partition once its owner, on any of its connections, has committed, and every node knows', async () => {
      const [home, reader, second] = await Promise.all(nodes.map((node) => socketTo(node)));
      await home.joinGroup('s', 't', 'a');
      expect(await outcome(reader.poll(at('t', 0, 'a')))).toBe('groupMemberNotFound');
      expect(await outcome(second.storeOffset(at('t', 0, 'a'), 1))).toBe('partitionNotOwned');
      await attach(reader, home);
      for (const id of [0, 1, 2]) expect(await read(reader, at('t', id, 'a'))).toEqual(['0 a', '1 b']);

      await second.joinGroup('s', 't', 'a');
      for (const client of [home, reader, second]) expect(await hands(client, 'a')).toEqual([[0, 1], []]);
      expect(await outcome(reader.poll(at('t', 2, 'a')))).toBe('partitionNotOwned');
      await home.storeOffset(at('t', 2, 'a'), 1);
      for (const client of [home, reader, second]) expect(await hands(client, 'a')).toEqual([[0, 1], [2]]);
      expect(await outcome(reader.storeOffset(at('t', 2, 'a'), 0))).toBe('partitionNotOwned');
      expect(await read(second, at('t', 2, 'a'))).toEqual([]);

      await home.leaveGroup('s', 't', 'a');
      expect(await outcome(reader.poll(at('t', 0, 'a')))).toBe('groupMemberNotFound');
      expect(await read(second, at('t', 0, 'a'))).toEqual(['0 a', '1 b']);
      await second.leaveGroup('s', 't', 'a');
    });

    test("lets no other user read for a member, and deals a group's successor above its generations", async () => {
      const member = await socketTo(nodes[0]);
      await member.createUser({
        username: 'ann',
        password: 'secret',
        permissions: (await member.getUser(0)).permissions,
      });
      const stranger = await socketTo(nodes[2], { username: 'ann', password: 'secret' });
      await attach(stranger, member);
      for (let round = 0; round < 2; round++) {
        await member.createGroup('s', 't', 'again');
        await member.joinGroup('s', 't', 'again');
        expect(await read(member, at('t', 0, 'again'))).toEqual(['0 a', '1 b']);
        expect(await outcome(stranger.poll(at('t', 0, 'again')))).toBe('groupMemberNotFound');
        await member.deleteGroup('s', 't', 'again');
      }
    });

    test.skipIf(skipPython)(
      'lets a member of Iggy 0.9 commit on the second connection that it opens',
      async () => {
        const python = await pythonWithSdk('0.9.0');
        await python.run(here('../compatibility/sdk.py'), String(nodes[1].port), '[["consume", "py", 2]]');
        expect(await (await on(nodes[0])).getOffset(at('t', 0, 'py'))).toMatchObject({ storedOffset: 1 });
      },
    );

    test('carries requests to the repliers of every node, and withdraws them', async () => {
      const clients = await Promise.all(nodes.map((node) => on(node)));
      const requestor = await clients[0].requestor('/s/ask');
      expect(await outcome(requestor.request('?'))).toBe('noReplier');
      const repliers = [];
      for (const index of [1, 2])
        repliers.push(await clients[index].replier('/s/ask', () => `n${index + 1}`));
      const answers = await Promise.all(Array.from({ length: 8 }, () => requestor.request('?')));
      expect(new Set(answers.map(String))).toEqual(new Set(['n2', 'n3']));
      await repliers[0].close();
      for (let count = 0; count < 3; count++) expect(String(await requestor.request('?'))).toBe('n3');
      await repliers[1].close();
      expect(await outcome(requestor.request('?'))).toBe('noReplier');
    });

    test('takes a JWT on every node until any of them renews or ends it', async () => {
      const first = await logIn(nodes[0]);
      expect(await statuses(first)).toEqual([200, 200, 200]);
      const { token: second } = await http(nodes[1], 'POST', '/users/refresh-token', '', { token: first });
      expect([await statuses(first), await statuses(second)]).toEqual([
        [401, 401, 401],
        [200, 200, 200],
      ]);
      const { token: third } = await http(nodes[2], 'POST', '/users/refresh-token', '', {
        token: second,
        keep_old: true,
      });
      await http(nodes[0], 'DELETE', '/users/logout', second);
      expect(await statuses(third)).toEqual([401, 401, 401]);

      const root = await on(nodes[0]);
      const body = { token: await root.createToken('for-http') };
      const { token } = await http(nodes[1], 'POST', '/personal-access-tokens/login', '', body);
      expect(await statuses(token)).toEqual([200, 200, 200]);
      await root.deleteToken('for-http');
      expect(await statuses(token)).toEqual([401, 401, 401]);
    });

    test('runs an application and a connector once, whichever node is asked', async () => {
      const clients = await Promise.all(nodes.map((node) => on(node)));
      await clients[0].manage('apps.install', {
        path: 'replier.wasm',
        base64: moduleBase64,
      });
      const spec = { path: 'replier.wasm', capabilities: ['request-serve:s/shout'], args: ['s/shout'] };
      await clients[1].manage('apps.start', spec);
      await expect(clients[2].manage('apps.start', spec)).rejects.toThrow('is running');
      await clients[0].createTopic('s', 'sunk');
      await clients[0].send(at('sunk', 0), ['1']);
      for (const client of clients) {
        expect(await client.inspect('apps.list')).toMatchObject([{ name: 'replier', state: 'running' }]);
        expect(await eventually(() => shout(client))).toBe('HEY');
        await eventually(async () => /^broker n\d running$/.test(String(await connectorStates(client))));
      }
      expect((await Promise.all(nodes.map(runsApps))).filter(Boolean)).toHaveLength(1);
    });

    test('stops the applications of a node that is cut off, and forgets there what has ended meanwhile', async () => {
      const victim = nodes[(await Promise.all(nodes.map(runsApps))).indexOf(true)];
      const others = nodes.filter((node) => node !== victim);
      const [client, token] = [await on(others[0]), await logIn(others[0])];
      cluster.network.isolate(victim, [...others, cluster.etcd]);
      await eventually(() => appLogs(victim).at(-1).startsWith('The application was stopped.'));
      await eventually(() => others.some((node) => appLogs(node).length > 0));
      expect(await eventually(() => shout(client))).toBe('HEY');
      await http(others[0], 'DELETE', '/users/logout', token);
      cluster.network.heal();
      await eventually(async () => String(await statuses(token)) === '401,401,401');
      await eventually(async () =>
        (await client.getCluster()).nodes.every(({ status }) => status === 'healthy'),
      );
      expect((await Promise.all(nodes.map(runsApps))).filter(Boolean)).toHaveLength(1);
    });

    test('carries groups, logins, event streams, connectors and the SDKs of Iggy through the death of a node', async () => {
      const all = await Promise.all(nodes.map((node) => on(node)));
      const running = await eventually(async () =>
        (await connectorStates(all[0])).find((row) => row.endsWith('running')),
      );
      const victim = nodes.find(({ name }) => running.includes(name));
      const others = nodes.filter((node) => node !== victim);
      const survivors = all.filter((_, index) => nodes[index] !== victim);
      for (const group of GROUPS) for (const client of all) await client.joinGroup('s', 't', group);
      const before = await Promise.all(GROUPS.map((group) => survivors[0].syncGroup('s', 't', group)));
      const [ownId] = before[1].partitionIds;
      const { context } = await survivors[0].poll(at('t', ownId, 'b'));
      const token = await logIn(victim);
      const events = await fetch(`${others[0].httpUrl}/streams/s/topics/t/events?access_token=${token}`);
      const targets = [victim];
      const stableAddress = await balancer(targets);
      const pythons = await Promise.all(
        SDK_VERSIONS.map(async (version) => {
          await survivors[0].createTopic('s', `py-${version}`, { partitionCount: 3 });
          // Only 0.9 learns of other nodes.
          const url = `iggy://iggy:iggy@${version === '0.9.0' ? victim.address : stableAddress}?reestablish_after=100ms`;
          const child = (await pythonWithSdk(version)).spawn(here('failover.py'), url, `py-${version}`);
          closers.push(() => child.kill());
          child.stderr.pipe(process.stderr);
          const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
          const next = async () => JSON.parse((await lines.next()).value);
          expect(await next()).toEqual({ texts: Array(3).fill(['before']), errors: [] });
          return () => child.stdin.write('\n') && next();
        }),
      );

      await victim.kill();
      targets[0] = others[0];
      const afters = Promise.all(pythons.map((goOn) => goOn()));
      for (const [index, group] of GROUPS.entries()) {
        for (const client of survivors)
          await eventually(async () => (await hands(client, group)).length === 2);
        const owned = () => Promise.all(survivors.map((client) => hand(client, group)));
        await eventually(async () => String((await owned()).flat().sort()) === '0,1,2');
        const after = await survivors[0].syncGroup('s', 't', group);
        expect(after.generation).toBeGreaterThan(before[index].generation);
        expect(after.partitionIds).toEqual(expect.arrayContaining(before[index].partitionIds));
      }
      await survivors[0].storeOffset({ ...at('t', ownId, 'b'), context }, 0);
      expect(await read(survivors[0], at('t', ownId, 'b'))).toEqual(['1 b']);
      expect(await statuses(token, others)).toEqual([200, 200]);

      for (const id of [0, 1, 2]) await survivors[1].send(at('t', id), ['c']);
      let text = '';
      for await (const chunk of events.body) {
        text += Buffer.from(chunk);
        if (text.match(/^data: /gm)?.length >= 3) break;
      }
      expect(text).not.toContain('event: ');
      expect(text.match(/^data: /gm)).toHaveLength(3);

      await survivors[0].send(at('sunk', 0), ['2']);
      await eventually(() => /^(1\n)+2\n/.test(readFileSync(join(cluster.directory, 'sunk.ndjson'), 'utf8')));
      expect(await eventually(() => shout(survivors[1]))).toBe('HEY');
      for (const { texts } of await afters) {
        expect(texts.map((each) => [...new Set(each)])).toEqual(Array(3).fill(['after']));
      }

      await victim.start();
      expect(await statuses(token, [victim])).toEqual([200]);
      const returned = await on(victim);
      await eventually(async () => (await hands(returned, 'a')).length === 2);
      expect(await returned.manage('apps.stop', { name: 'replier' })).toMatchObject({ state: 'stopped' });
    });
  },
);
