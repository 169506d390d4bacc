import { once } from 'node:events';
import { request } from 'node:http';
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { at } from '../core/harness.js';
import { base64, TOPIC, withHttpTopic } from './support.js';

test('an envelope that comes in chunks of every size is read whole', async () => {
  const { url, root } = await withHttpTopic();
  const payloads = ['a', 'bc', 'def'].map((text) => base64(text.repeat(20_000)));
  const body = JSON.stringify({ messages: payloads.map((payload) => ({ payload })) });
  const headers = { authorization: `Bearer ${root.token}` };
  const upload = request(`${url}${TOPIC}/messages`, { method: 'POST', headers, agent: false });
  const sizes = [1, 1, 7, 4095, 4096, 3, 20_000];
  for (let from = 0, index = 0; from < body.length; from += sizes[index++ % sizes.length]) {
    upload.write(body.slice(from, from + sizes[index % sizes.length]));
  }
  const [response] = await once(upload.end(), 'response');

  expect(response.resume().statusCode).toBe(201);
  expect((await root(`GET ${TOPIC}/messages`)).json.messages.map(({ payload }) => payload)).toEqual(payloads);
});

test('a large reply that is read late keeps its bytes while others of its size come and go', async () => {
  const { url, root, tcp } = await withHttpTopic();
  const payloads = ['a', 'b', 'c'].map((letter) => letter.repeat(2_000_000));
  await tcp.send(at(0), payloads);
  const headers = { authorization: `Bearer ${root.token}` };
  const begin = async (offset) => {
    const poll = request(`${url}${TOPIC}/messages?count=1&value=${offset}`, { headers, agent: false });
    const [response] = await once(poll.end(), 'response');
    return async () => (await json(response)).messages[0].payload === base64(payloads[offset]);
  };

  const finishLate = await begin(0);
  for (const offset of [1, 2, 1]) expect(await (await begin(offset))()).toBe(true);
  expect(await finishLate()).toBe(true);
});
