import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { newKey } from '../at-rest/support.js';
import { TOPIC, withHttpTopic } from '../http/support.js';
import { ROOT } from '../support/broker.js';
import { brokerOver, holding, WAYS } from './support.js';

const SIZES = [1, 125, 16_383, 70_001, 300_000, 7, 40_000, 900_001];
const digestOf = (bytes) => createHash('sha1').update(bytes).digest('hex');

test.each(WAYS.filter(({ name }) => /TCP with|WebSocket/.test(name)))(
  'over $name, clients on a small budget each get back their own bytes, in order',
  async (way) => {
    const settings = { system: { memory_budget: '32 MiB' }, encryption: { key: newKey() } };
    const { broker, root, certs } = await brokerOver(way, settings);
    const exchange = async (mark) => {
      const target = { stream: 's', topic: `own ${mark}`, partitionId: 0 };
      const options = { compression_algorithm: mark % 2 ? 'gzip' : 'none' };
      await root.createTopic('s', target.topic, { options });
      const client = await broker.connect({ ...ROOT, tls: certs && (await holding(certs.client)) });
      const sent = [...SIZES, ...SIZES, ...SIZES].map((bytes, index) =>
        Buffer.alloc(bytes, `${mark}.${index} `),
      );
      const receipts = await Promise.all(sent.map((payload) => client.send(target, [payload])));
      const read = receipts.map(async ({ firstOffset }) => {
        const [message] = await client.poll({ ...target, from: { offset: firstOffset }, count: 1 });
        return digestOf(message.payload);
      });
      expect(await Promise.all(read)).toEqual(sent.map(digestOf));
      expect(receipts.map(({ firstOffset }) => firstOffset)).toEqual([...sent.keys()]);
    };
    await Promise.all([0, 1, 2, 3].map(exchange));
  },
);

test('REST clients that send and poll at once each get back their own bytes', async () => {
  const { root } = await withHttpTopic({ partitionCount: 4 });
  const exchange = async (id) => {
    const partitioning = { kind: 'partition_id', value: Buffer.of(id, 0, 0, 0).toString('base64') };
    for (const [offset, bytes] of [...SIZES, ...SIZES].entries()) {
      const payload = Buffer.alloc(bytes, `${id}.${offset} `).toString('base64');
      const sent = await root(`POST ${TOPIC}/messages`, { partitioning, messages: [{ payload }] });
      expect(sent.status).toBe(201);
      const { messages } = (await root(`GET ${TOPIC}/messages?partition_id=${id}&value=${offset}`)).json;
      expect(messages.map((message) => digestOf(message.payload))).toEqual([digestOf(payload)]);
    }
  };
  await Promise.all([0, 1, 2, 3].map(exchange));
});
