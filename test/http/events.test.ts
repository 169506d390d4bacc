import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { at } from '../core/harness.js';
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
      while (events.length < count) {
        const { done, value } = await lines.next();
        if (done) break;
        if (value.startsWith('id: ')) stream.lastId = value.slice('id: '.length);
        if (value.startsWith('data: ')) events.push(JSON.parse(value.slice('data: '.length)));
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
  expect(stream.lastId).toMatch(/^0:0,1:1:\d+$/);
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
