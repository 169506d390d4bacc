import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { dial } from '../../../dist/cluster/peers/dialler.js';
import { MAX_HANDSHAKES } from '../../../dist/cluster/peers/listener.js';
import { MessageReader } from '../../../dist/cluster/peers/message-reader.js';
import { BrokerError } from '../../../dist/protocol/errors.js';
import { join, u32 } from '../../support/frames.js';
import { introduce, SECRET, startPeer } from './support.js';

const until = (check) => vi.waitUntil(check, { timeout: 30_000, interval: 5 });

async function linkedPair() {
  const [one, two] = await Promise.all([startPeer(1), startPeer(2)]);
  introduce(one, two);
  await until(() => one.up.has(2) && two.up.has(1));
  return [one, two];
}

test('messages are whole wherever the stream is cut, also when their sink has no room at first', () => {
  const message = (head, body) => join(u32(head.length), u32(body.length), head, body);
  const stream = join(message('a', 'first'), message('', ''), message('bb', ''), message('ccc', 'third'));
  for (let cut = 0; cut <= stream.length; cut++) {
    const heard = [];
    let refusalCount = cut % 3;
    const reader = new MessageReader({
      maxBytes: 8,
      decode: String,
      place: (head, bytes) => (head === 'bb' && refusalCount-- > 0 ? undefined : Buffer.alloc(bytes)),
      message: (head, body) => heard.push(`${head}:${body}`),
    });
    reader.receive(stream.subarray(0, cut));
    reader.receive(stream.subarray(cut));
    while (reader.isStopped) reader.retry();
    expect(heard).toEqual(['a:first', 'bb:', 'ccc:third']);
  }
});

test('calls start in order, and values, errors and giving up cross a link', async () => {
  const [one, two] = await linkedPair();
  const started = [];
  let waitSignal: AbortSignal | undefined;
  two.peers.calls.handle('echo', (input, from) => started.push(input.number) && { input, from });
  two.peers.calls.handle('refuse', () => Promise.reject(new BrokerError('busy', 'Not now.')));
  two.peers.calls.handle('wait', (_, __, signal) => {
    waitSignal = signal;
    return new Promise(() => {});
  });
  const inputs = [3 << 20, 1, 70_000].map((bytes, number) => ({
    number,
    text: randomBytes(bytes / 2 + 1).toString('hex'),
    more: [new Map([[1, 2 ** 53 - 1]]), undefined, Infinity, Buffer.of(number)],
  }));
  const echoes = [];
  for (const input of inputs) echoes.push(await one.peers.calls.call(2, 'echo', input));
  await Promise.all([3, 4, 5].map((number) => one.peers.calls.call(2, 'echo', { number })));
  expect(echoes).toEqual(inputs.map((input) => ({ input, from: 1 })));
  expect(started).toEqual([0, 1, 2, 3, 4, 5]);
  await expect(one.peers.calls.call(2, 'refuse')).rejects.toMatchObject({
    code: 'busy',
    message: 'Not now.',
  });
  await expect(one.peers.calls.call(9, 'echo')).rejects.toMatchObject({ code: 'notLeader' });

  const caller = new AbortController();
  const waiting = one.peers.calls.call(2, 'wait', null, caller.signal);
  caller.abort(new Error('Enough.'));
  await expect(waiting).rejects.toThrow('Enough.');
  await until(() => waitSignal?.aborted);
});

test('large calls are refused while too much waits for the socket, and small ones still go', async () => {
  const [one, two] = await linkedPair();
  two.peers.calls.handle('take', () => 'taken');
  const outcomes = [2 << 20, 1000, 1].map((bytes) =>
    one.peers.calls.call(2, 'take', Buffer.alloc(bytes)).catch(({ code }) => code),
  );
  expect(await Promise.all(outcomes)).toEqual(['taken', 'busy', 'taken']);
});

test("replication's bytes arrive in order although the writer reuses them, and a broken link is dialled again", async () => {
  const [one, two] = await linkedPair();
  const sent = randomBytes(8 << 20);
  const borrowed = Buffer.alloc(1 << 20);
  for (let at = 0; at < sent.length; at += borrowed.length) {
    sent.copy(borrowed, 0, at);
    one.streams.sockets.get(2).write([borrowed.subarray(0, 72), borrowed.subarray(72)]);
  }
  await until(() => two.streams.chunks.reduce((sum, { length }) => sum + length, 0) === sent.length);
  expect(Buffer.concat(two.streams.chunks).equals(sent)).toBe(true);

  const broken = one.streams.sockets.get(2);
  two.peers.calls.handle('break', () => new Promise(() => broken.destroy('a test broke it')));
  await expect(one.peers.calls.call(2, 'break')).rejects.toMatchObject({ code: 'outcomeUnknown' });
  await until(() => one.streams.sockets.get(2) !== broken && one.up.has(2) && two.up.has(1));
});

test.each([0, 255])(
  'bytes of %i that come right behind the handshake are not taken for part of it',
  async (byte) => {
    const [one, two] = await Promise.all([startPeer(1), startPeer(2)]);
    one.streams.opening = Buffer.alloc(72, byte);
    introduce(one, two);
    await until(() => two.streams.chunks.length > 0 || two.lines.length > 1);
    expect([two.lines, Buffer.concat(two.streams.chunks)]).toEqual([
      ['Linked to node 1.'],
      one.streams.opening,
    ]);
  },
);

test.each([
  [{ secret: () => 'another secret altogether' }, 'one', /same cluster\.secret/],
  [{ name: 'other' }, 'one', /of the cluster "other", and the other of "test"/],
  [{}, 'two', /different clusters that have the same name/],
  [{ keyIds: [] }, 'one', /the node that dials lacks the encryption key aa/],
  [{ keyIds: ['cc', 'aa'] }, 'one', /the node that is dialled lacks the encryption key cc/],
])('a newcomer with %o in cluster %s is told why it is refused', async (settings, clusterId, cause) => {
  const member = await startPeer(1, { keyIds: ['aa', 'bb'] });
  const newcomer = await startPeer(2, { keyIds: ['bb', 'aa'], ...settings });
  await expect(newcomer.peers.greet(member.address, clusterId)).rejects.toThrow(cause);
  await until(() => member.lines.some((line) => cause.test(line)));
});

test('a link takes the newest version that both speak, and an old run or a removed node gets none', async () => {
  const member = await startPeer(1);
  const other = await startPeer(2);
  member.peers.setNodes([member, { ...other, incarnation: 5 }]);
  const { directory } = other.peers;
  const dialAs = (self, versions = { oldest: 1, newest: 7 }, id = 1) =>
    dial(
      { ...directory, credentials: { ...directory.credentials, versions } },
      { clusterId: 'one', id: 2, incarnation: 5, ...self },
      { id, address: member.address },
      { purpose: 'calls', signal: new AbortController().signal },
    );
  const greeted = await dialAs({});
  greeted.socket.destroy('done');
  expect(greeted).toMatchObject({ node: 1, incarnation: 1, version: 1 });
  await expect(dialAs({}, { oldest: 2, newest: 3 })).rejects.toThrow('versions 2 to 3 of the protocol');
  await expect(dialAs({ incarnation: 4 })).rejects.toThrow('node 2 has started again');
  await expect(dialAs({ id: 3 })).rejects.toThrow('knows of no member 3');
  await expect(dialAs({}, undefined, 4)).rejects.toThrow('node 1 is at that address, not node 4');
});

test('the secret never crosses, and neither side of a recorded handshake is good a second time', async () => {
  const [member, newcomer] = await Promise.all([startPeer(1), startPeer(2)]);
  const said = { dialler: [], listener: [] };
  let isReplaying = false;
  const proxy = createServer((client) => {
    client.on('error', () => {});
    if (isReplaying) return void client.resume().write(Buffer.concat(said.listener));
    const server = connect(member.address).on('error', () => {});
    client.on('data', (bytes) => said.dialler.push(bytes)).pipe(server);
    server.on('data', (bytes) => said.listener.push(bytes)).pipe(client);
  }).listen(0, '127.0.0.1');
  onTestFinished(() => void proxy.close());
  await once(proxy, 'listening');
  const address = { host: '127.0.0.1', port: proxy.address().port };
  await newcomer.peers.greet(address, 'one');
  expect(String(Buffer.concat([...said.dialler, ...said.listener]))).not.toContain(SECRET);

  isReplaying = true;
  await expect(newcomer.peers.greet(address, 'one')).rejects.toThrow('same cluster.secret');
  const replay = connect(member.address);
  replay.write(Buffer.concat(said.dialler));
  expect(String(Buffer.concat(await replay.toArray()))).toContain('same cluster.secret');
});

test('strangers are dropped, and a crowd of silent ones keeps no node out', async () => {
  const [one, two] = await Promise.all([startPeer(1), startPeer(2)]);
  const visit = (bytes) => {
    const socket = connect(one.address).on('error', () => {});
    onTestFinished(() => void socket.destroy());
    if (bytes) socket.write(bytes);
    return socket.resume();
  };
  const rude = ['GET / HTTP/1.1\r\n\r\n', join(u32(3), u32(0), 'not'), join(u32(2), u32(9), '{}')].map(visit);
  await until(() => rude.every(({ destroyed }) => destroyed));

  const silent = Array.from({ length: MAX_HANDSHAKES + 8 }, () => visit());
  await until(() => silent.filter(({ destroyed }) => destroyed).length >= 8);
  introduce(one, two);
  await until(() => one.up.has(2));
  expect(one.lines.filter((line) => line.startsWith('Refused'))).toHaveLength(1);
});
