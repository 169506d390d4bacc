import { once } from 'node:events';
import { cpSync } from 'node:fs';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { at } from '../core/harness.js';
import { scratchDirectory } from '../support/scratch.js';
import { httpBroker, TOPIC, withHttpTopic } from './support.js';

/** Resolves once the stream has told where it starts. */
async function follow({ url, root }, query = '', lastId?) {
  const response = await fetch(`${url}${TOPIC}/events?access_token=${root.token}${query}`, {
    headers: lastId ? { 'last-event-id': lastId } : {},
  });
  expect(response.headers.get('content-type')).toBe('text/event-stream');
  const lines = createInterface({ input: Readable.fromWeb(response.body) })[Symbol.asyncIterator]();
  const stream = {
    lastId: (await lines.next()).value.slice('id: '.length),
    /** Fewer if the stream ends. */
    async take(count) {
      const events = [];
      let event: string | undefined;
      while (events.length < count) {
        const { done, value } = await lines.next();
        if (done) break;
        if (value.startsWith('id: ')) stream.lastId = value.slice('id: '.length);
        if (value.startsWith('event: ')) event = value.slice('event: '.length);
        if (value === '') event = undefined;
        if (value.startsWith('data: ')) events.push({ event, ...JSON.parse(value.slice('data: '.length)) });
      }
      return events;
    },
  };
  return stream;
}

const texts = (events) => events.map(({ payload }) => payload);

test('a stream starts at the end, carries any payload, and ends when the broker stops', async () => {
  const context = await withHttpTopic({ partitionCount: 2 });
  await context.tcp.send(at(1), ['old']);
  const stream = await follow(context);
  expect(stream.lastId).toMatch(/^0:0,1:1:\d+:0$/);
  await context.tcp.send(at(1), [{ payload: 'a\n\ndata: b', id: 2n ** 100n }, Uint8Array.of(255)]);
  expect(await stream.take(2)).toMatchObject([
    { partition_id: 1, offset: 1, id: String(2n ** 100n), encoding: 'utf8', payload: 'a\n\ndata: b' },
    { offset: 2, encoding: 'base64', payload: '/w==' },
  ]);
  await context.broker.close();
  expect(await stream.take(1)).toEqual([]);
});

test('resuming from any event gives each message once, over partitions and a restart', async () => {
  const before = await withHttpTopic({ partitionCount: 3 });
  const sent = [0, 1, 2].map((id) => Array.from({ length: 300 }, (_, index) => `${id} ${index}`));
  for (const [id, payloads] of sent.entries()) await before.tcp.send(at(id), payloads);
  const first = await follow(before, '&from=start');
  const events = await first.take(370);
  await before.broker.close();

  const after = await httpBroker({ system: { path: before.broker.path } });
  await after.tcp.createPartitions('s', 't', 1);
  sent.push(['new', 'x'.repeat(1_000_000)]);
  await after.tcp.send(at(3), sent[3]);
  events.push(...(await (await follow(after, '', first.lastId)).take(532)));
  expect(sent.map((_, id) => texts(events.filter((event) => event.partition_id === id)))).toEqual(sent);
});

test('a stream gives nothing that was sent after its logout', async () => {
  const context = await withHttpTopic();
  const stream = await follow(context, '&partition_id=0');
  await context.root('DELETE /users/logout');
  await context.tcp.send(at(0), ['secret']);
  expect(await stream.take(2)).toMatchObject([{ code: 'unauthenticated' }]);
});

test('a stream ends, with the reason, when its topic is deleted', async () => {
  const context = await withHttpTopic();
  const stream = await follow(context);
  await context.tcp.deleteTopic('s', 't');
  expect(await stream.take(2)).toMatchObject([{ code: expect.stringContaining('not_found') }]);
});

test('a stream that resumes after history went back goes back with it, and says so', async () => {
  const first = await withHttpTopic({ partitionCount: 2 });
  const { path } = first.broker;
  for (const id of [0, 1]) await first.tcp.send(at(id), ['a', 'b']);
  await first.broker.close();
  const copy = scratchDirectory();
  cpSync(path, copy, { recursive: true });

  const second = await httpBroker({ system: { path } });
  for (const id of [0, 1]) await second.tcp.send(at(id), ['lost', 'lost']);
  const before = await follow(second, '&from=start');
  await before.take(8);

  const restored = await httpBroker({ system: { path: copy } });
  await restored.tcp.send(at(0), ['c', 'd', 'e']);
  const rewound = (id) => ({ event: 'rewound', partition_id: id, from_offset: 4, to_offset: 2 });
  const after = await follow(restored, '', before.lastId);
  expect(await after.take(1)).toEqual([rewound(0)]);
  // A client that is cut off between the two still hears of the second.
  const [jump, ...messages] = await (await follow(restored, '', after.lastId)).take(4);
  expect([jump, texts(messages)]).toEqual([rewound(1), ['c', 'd', 'e']]);
});

test('an id without epochs resumes, and a gap is told', async () => {
  const context = await withHttpTopic();
  await context.tcp.send(at(0), ['a', 'b', 'c']);
  expect(texts(await (await follow(context, '', '0:1')).take(2))).toEqual(['b', 'c']);

  await context.tcp.purgeTopic('s', 't');
  await context.tcp.send(at(0), ['d']);
  expect(await (await follow(context, '', '0:1')).take(2)).toMatchObject([
    { event: 'skipped', partition_id: 0, from_offset: 1, to_offset: 3 },
    { offset: 3, payload: 'd' },
  ]);
  expect(texts(await (await follow(context, '&from=start')).take(1))).toEqual(['d']);
});

test('a stream that falls behind a purge is told of the gap', async () => {
  const context = await withHttpTopic();
  const count = 24;
  for (let sent = 0; sent < count; sent++) await context.tcp.send(at(0), ['a'.repeat(1 << 20)]);
  const socket = connect(context.broker.http);
  onTestFinished(() => void socket.destroy());
  socket.write(`GET ${TOPIC}/events?from=start&access_token=${context.root.token} HTTP/1.0\r\n\r\n`);
  await once(socket, 'readable');
  await context.tcp.purgeTopic('s', 't');
  await context.tcp.send(at(0), ['last']);

  const events = [];
  for await (const line of createInterface({ input: socket })) {
    if (line.startsWith('data: ')) events.push(JSON.parse(line.slice('data: '.length)));
    if (events.at(-1)?.payload === 'last') break;
  }
  expect(events.at(-2)).toEqual({ partition_id: 0, from_offset: events.length - 2, to_offset: count });
});

test('a stream outlives a partition, and follows its successor from the start', async () => {
  const context = await withHttpTopic({ partitionCount: 2 });
  const stream = await follow(context);
  await context.tcp.send(at(1), ['a', 'b']);
  await stream.take(2);
  const { lastId } = stream;
  await context.tcp.deletePartitions('s', 't', 1);
  await context.tcp.send(at(0), ['c']);
  expect(texts(await stream.take(1))).toEqual(['c']);

  await context.tcp.createPartitions('s', 't', 1);
  await context.tcp.send(at(1), ['d', 'e', 'f']);
  expect(texts(await stream.take(3))).toEqual(['d', 'e', 'f']);
  expect(await (await follow(context, '&partition_id=1', lastId)).take(2)).toMatchObject([
    { event: 'rewound', partition_id: 1, from_offset: 2, to_offset: 0 },
    { payload: 'd' },
  ]);
});

test.each([
  { restartCount: 0, toOffset: 2, expected: ['c', 'd', 'e'] },
  { restartCount: 1, toOffset: 2, expected: ['c', 'd', 'e'] },
  { restartCount: 4, toOffset: 0, expected: ['a', 'b', 'c', 'd', 'e'] },
])(
  'a stream skips nothing with $restartCount restarts between two different restores',
  async ({ restartCount, toOffset, expected }) => {
    const first = await withHttpTopic();
    const { path } = first.broker;
    await first.tcp.send(at(0), ['a', 'b']);
    await first.broker.close();
    const older = scratchDirectory();
    cpSync(path, older, { recursive: true });
    const second = await httpBroker({ system: { path } });
    await second.tcp.send(at(0), ['c', 'd', 'e']);
    await second.broker.close();

    let lastId = '';
    for (let start = 0; start <= restartCount; start++) {
      const mistaken = await httpBroker({ system: { path: older } });
      await mistaken.tcp.send(at(0), ['x']);
      if (start === restartCount) ({ lastId } = await follow(mistaken));
      await mistaken.broker.close();
    }

    const after = await follow(await httpBroker({ system: { path } }), '', lastId);
    expect(await after.take(1)).toEqual([
      { event: 'rewound', partition_id: 0, from_offset: 3 + restartCount, to_offset: toOffset },
    ]);
    expect(texts(await after.take(expected.length))).toEqual(expected);
  },
);
