import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { codecs } from '../../dist/client/index.js';
import { outcome, runningBroker } from '../core/harness.js';
import { everywhere } from '../core/permissions.js';
import { range, sharedBroker } from './setup.js';

const broker = sharedBroker();
const json = { requestCodec: codecs.json(), replyCodec: codecs.json() };
let pathCount = 0;

/** A replier that echoes once `release` is called, and a requestor on another connection. */
async function gated({ client, path = `/rpc/topic-${pathCount++}`, ...options } = {}) {
  const [server, caller] = [client ?? (await broker.client()), await broker.client()];
  const seen = [];
  let release = null;
  const released = new Promise((resolve) => {
    release = resolve;
  });
  const replier = await server.replier(path, { ...json, ...options }, async (value) => {
    seen.push(value);
    await released;
    return value;
  });
  const requestor = await caller.requestor(path, json);
  const sees = (count) => expect.poll(() => seen.length, { timeout: 20_000, interval: 5 }).toBe(count);
  return { path, server, caller, replier, requestor, seen, sees, release };
}

test('calls overlap up to the concurrency, and each gets its own reply', async () => {
  const { requestor, server, caller, seen, sees, release } = await gated({ concurrency: 5 });
  const replies = Promise.all(range(500).map((value) => requestor.request(value)));
  await sees(5);
  await Promise.all([caller.ping(), server.ping()]);
  expect(seen).toEqual(range(5));
  release();
  expect(await replies).toEqual(range(500));
  expect(seen).toEqual(range(500));
});

test('repliers share the load, and a busy one is passed over', async () => {
  const { path, caller, requestor, sees, release } = await gated({ concurrency: 1 });
  const stuck = requestor.request('stuck');
  await sees(1);
  for (const name of ['a', 'b']) await caller.replier(path, json, () => name);
  const names = [];
  for (const value of range(6)) names.push(await requestor.request(value));
  expect(names.join('')).toBe('ababab');
  release();
  expect(await stuck).toBe('stuck');
});

test('with no replier a request fails, before its topic exists and after the last has closed', async () => {
  const early = await (await broker.client()).requestor('/nothing/here');
  expect(await outcome(early.request('a'))).toBe('noReplier');

  const { requestor, caller, replier, seen, sees, release } = await gated({ concurrency: 1 });
  const [running, queued] = [1, 2].map((value) => outcome(requestor.request(value)));
  await Promise.all([sees(1), caller.ping()]);
  const closed = replier.close();
  expect([await queued, await outcome(requestor.request(3))]).toEqual(['noReplier', 'noReplier']);
  release();
  await closed;
  expect([await running, seen]).toEqual(['done', [1]]);
});

test("a handler's error, a bad request and an oversized reply fail one call each", async () => {
  const client = await broker.client();
  await client.replier('/rpc/failing', json, (size) => {
    if (size < 0) throw new RangeError('Too small: ½.');
    return 'x'.repeat(size);
  });
  const requestor = await client.requestor('/rpc/failing');
  const call = (payload) => requestor.request(payload);
  const failure = (text) => ({ code: 'handlerFailed', message: expect.stringContaining(text) });
  await expect(call('-1')).rejects.toMatchObject(failure('Too small: ½.'));
  await expect(call('{')).rejects.toMatchObject(failure('cannot be decoded'));
  await expect(call('1048575')).rejects.toMatchObject(failure('1048576 bytes, not 1048577'));
  expect(await outcome(call(Buffer.alloc(2 ** 20 + 1)))).toBe('invalidArgument');
  expect(await outcome(call({}))).toBe('invalidArgument');
  expect((await call('1048574')).length).toBe(2 ** 20);
});

test("a replier's death fails what it held, which nobody runs again, and it comes back", async () => {
  const { relay, client } = await broker.relayed();
  const { requestor, seen, sees, release } = await gated({ client });
  const held = outcome(requestor.request('held'));
  await sees(1);
  relay.cut();
  expect(await held).toBe('replierLost');
  release();
  await expect.poll(() => outcome(requestor.request('later')), { timeout: 20_000 }).toBe('done');
  expect(seen).toEqual(['held', 'later']);
});

test("a caller's lost connection is reported, and its request is not sent again", async () => {
  const { relay, client } = await broker.relayed();
  const { path, seen, sees, release } = await gated();
  const requestor = await client.requestor(path, json);
  const lost = requestor.request('lost').catch((error) => error);
  await sees(1);
  relay.cut();
  expect(await lost).toMatchObject({ code: 'connectionLost', outcomeUnknown: true });
  release();
  expect([await requestor.request('next'), seen]).toEqual(['next', ['lost', 'next']]);
});

test('a request that times out or is aborted in the queue never runs', async () => {
  const { requestor, caller, seen, sees, release } = await gated({ concurrency: 1 });
  const first = requestor.request('first');
  await sees(1);
  expect(await outcome(requestor.request('late', { timeoutMs: 20 }))).toBe('timeout');
  expect(await outcome(requestor.request('dropped', { signal: AbortSignal.timeout(20) }))).toBe('aborted');
  await caller.ping();
  release();
  await Promise.all([first, requestor.request('last')]);
  expect(seen).toEqual(['first', 'last']);
});

test("a topic's unanswered requests are bounded in bytes, and the room comes back", async () => {
  const { requestor, release } = await gated({ concurrency: 1 });
  const send = () => outcome(requestor.request('x'.repeat(1_000_000)));
  const fitting = range(16).map(send);
  expect(await send()).toBe('busy');
  release();
  expect(await Promise.all(fitting)).toEqual(Array(16).fill('done'));
  expect(await Promise.all(range(16).map(send))).toEqual(Array(16).fill('done'));
});

test('headers, compression and encryption pass through, and a wrong key is named', async () => {
  const client = await broker.client();
  const options = { ...json, compression: 'gzip', encryptionKey: randomBytes(32) };
  await client.replier('/rpc/sealed', options, (text, { headers }) => text + Object.values(headers));
  const long = 'x'.repeat(3_000_000);
  const requestor = await client.requestor('/rpc/sealed', options);
  expect((await requestor.request(long, { headers: { suffix: '!' } })) === `${long}!`).toBe(true);
  const stranger = await client.requestor('/rpc/sealed', json);
  await expect(stranger.request('a')).rejects.toThrow('cannot be decrypted');
});

test('a replier must poll and send, outlives other changes, and ends with its rights', async () => {
  const { client: root, target } = await broker.topic();
  const login = { username: 'worker', password: 'secret' };
  await root.createUser({ ...login, permissions: everywhere('pollMessages') });
  const client = await broker.client({ url: undefined, port: root.settings.addresses[0].port, ...login });
  const path = `/${target.stream}/${target.topic}`;
  expect(await outcome(client.replier(path, () => ''))).toBe('unauthorized');

  await root.updatePermissions('worker', everywhere('pollMessages', 'sendMessages'));
  const { requestor, replier, sees, release } = await gated({ client, path });
  const held = outcome(requestor.request(1));
  await sees(1);
  await root.updatePermissions('worker', everywhere('pollMessages', 'sendMessages', 'readUsers'));
  const next = outcome(requestor.request(2));
  await sees(2);
  await root.updatePermissions('worker', everywhere('sendMessages'));
  expect([await held, await next]).toEqual(['replierLost', 'replierLost']);
  release();
  expect(await outcome(replier.closed)).toBe('unauthorized');
});

test('deleting the topic ends its replier', async () => {
  const { path, caller, replier, requestor } = await gated();
  await caller.deleteTopic(...path.split('/').slice(1));
  expect(await outcome(replier.closed)).toBe('topicIdNotFound');
  expect(await outcome(requestor.request(1))).toBe('noReplier');
});

test('a replier that falls silent is taken for dead', async () => {
  const { port } = await runningBroker({ settings: { groups: { member_timeout: '3 s' } } });
  const login = { url: `galgo://iggy:iggy@127.0.0.1:${port}` };
  const caller = await broker.client(login);
  const silent = await broker.client({ ...login, heartbeatMs: 60_000 });
  const { path, release } = await gated({ client: silent });
  expect(await outcome((await caller.requestor(path, json)).request(1))).toBe('replierLost');
  release();
});

test.each([1, 16])(
  'closing gives up on a handler that never returns, at a concurrency of %i',
  async (concurrency) => {
    const [server, caller] = [await broker.client(), await broker.client()];
    const path = `/rpc/topic-${pathCount++}`;
    const signals = [];
    await server.replier(path, { concurrency, closeTimeoutMs: 20 }, (_, { signal }) => {
      signals.push(signal);
      return new Promise(() => {});
    });
    const reply = (await caller.requestor(path)).request('a').catch((error) => error);
    await expect.poll(() => signals.map(({ aborted }) => aborted), { timeout: 20_000 }).toEqual([false]);
    await server.close();
    expect(signals[0].aborted).toBe(true);
    expect(await reply).toMatchObject({
      code: 'handlerFailed',
      message: expect.stringContaining('closed before'),
    });
  },
);
