/** Frames as Iggy's Go and Java SDKs send them, and the answers that their own servers give. */
import { describe, expect, test } from 'vitest';
import { withTopic } from '../core/harness.js';
import { RawClient } from '../net/raw-client.js';
import { startTestBroker } from '../support/broker.js';
import { id, name, RELEASES, requestFrame, sized, u32, u64, zeros } from '../support/frames.js';

const LOGINS = {
  'Go 0.7': ['0.7', '', ''],
  'Go 0.8': ['0.8', '0.8.0', ''],
  'Java 0.6': ['0.6', '0.6.30', 'java-sdk'],
  'Java 0.7': ['0.7', 'iggy-java-sdk/0.7.0', '0.7.0'],
  'Java 0.8': ['0.8', 'iggy-java-sdk/0.8.0', '0.8.0'],
};
const CREATE_USER = { code: 33 };
const GET_USER = { code: 31 };
const POLL = { code: 100 };
const GET_OFFSET = { code: 120 };
const STORE_OFFSET = { code: 121, operation: 161 };
const DELETE_OFFSET = { code: 122, operation: 162 };

/** `sdk` is one of `LOGINS`, or a dialect. */
async function clientOf(broker, sdk) {
  const [dialect, version, context] = LOGINS[sdk] ?? [sdk];
  const client = await RawClient.open({ host: '127.0.0.1', port: broker.port }, dialect, {
    logsIn: version === undefined,
  });
  const run = (command, body) => client.ask(requestFrame(dialect, command, body));
  if (version !== undefined) {
    await run({ code: 38 }, [name('iggy'), name('iggy'), sized(version), sized(context)]);
  }
  return Object.assign(client, { run, status: async (command, body) => (await run(command, body)).status });
}

const place = ({ consumer = [1, id(7)], stream = 's', topic = 't', partition = 0 } = {}) => [
  consumer,
  [id(stream), id(topic), 1, u32(partition)],
];

describe("a new user's permissions, as Go's SDKs for 0.6 and 0.7 write them", () => {
  const global = [0, 1, 0, 1, 0, 1, 0, 1, 1, 0];
  const stream = (streamId) => [u32(streamId), 0, 1, 0, 1, 1, 0];
  const newUser = (username, permissions, padding = 0) => [
    [name(username), name('secret'), 1],
    [1, sized(permissions), padding],
  ];

  test('are stored, though a spare byte follows them', async () => {
    const go = await clientOf(await startTestBroker(), 'Go 0.7');
    const given = {
      global: [global, 0],
      stream: [global, 1, stream(5), 0, 0],
      topic: [global, 1, stream(5), 1, [u32(3), 0, 1, 1, 0, 0], 0],
    };
    for (const [username, permissions] of Object.entries(given)) {
      expect(await go.status(CREATE_USER, newUser(username, permissions))).toBe(0);
      const { body } = await go.run(GET_USER, id(username));
      expect(body.subarray(-sized(permissions).length)).toEqual(sized(permissions));
    }
    expect(await go.status(CREATE_USER, newUser('other', given.global, 1))).toBe(4);
    expect(await go.status(CREATE_USER, newUser('other', given.global, zeros(2)))).toBe(4);
  });

  test('are refused for two streams, where they would read as the right to manage stream 0', async () => {
    const go = await clientOf(await startTestBroker(), 'Go 0.7');
    const garbled = [global, 1, [stream(5), 0], [stream(1), 0], zeros(2)];
    expect(await go.status(CREATE_USER, newUser('ann', garbled))).toBe(4);
    expect((await go.run(GET_USER, id('ann'))).body).toHaveLength(0);
  });
});

describe('offset 0 on an empty partition', () => {
  const storedOffset = async (client) => {
    const { body } = await client.run(GET_OFFSET, place());
    return body.length === 0 ? undefined : Number(body.readBigUInt64LE(12));
  };
  const countOfNext = async (client) =>
    (await client.run(POLL, [place(), 5, u64(0), u32(10), 0])).body.readUInt32LE(12);

  test.each([
    ['Java 0.6', false],
    ['Java 0.7', false],
    ['Go 0.7', true],
  ])('is taken from %s, and skips no message (restart: %s)', async (sdk, restarts) => {
    const { broker } = await withTopic({ asProcess: restarts });
    const early = await clientOf(broker, sdk);
    expect(await early.status(STORE_OFFSET, [place(), u64(1)])).toBe(4100);
    expect(await early.status(STORE_OFFSET, [place(), u64(0)])).toBe(0);
    expect(await storedOffset(early)).toBe(0);

    if (restarts) await broker.crashAndRestart();
    const client = await clientOf(broker, sdk);
    const newer = await clientOf(broker, 'galgo');
    await client.ask(client.send('first', 'second'));
    expect(await storedOffset(client)).toBe(0);
    // A client that goes on from the stored offset would pass over the first message.
    expect(await storedOffset(newer)).toBeUndefined();
    expect(await countOfNext(client)).toBe(2);

    expect(await client.status(STORE_OFFSET, [place(), u64(0)])).toBe(0);
    expect(await storedOffset(newer)).toBe(0);
    expect(await countOfNext(client)).toBe(1);
  });

  test('is refused from later releases', async () => {
    const { broker } = await withTopic();
    for (const sdk of ['Go 0.8', 'Java 0.8', '0.9', '0.10', 'galgo']) {
      const client = await clientOf(broker, sdk);
      const acknowledgement = RELEASES[sdk] ? [1] : [];
      expect(await client.status(STORE_OFFSET, [place(), u64(0), acknowledgement]), sdk).toBe(4100);
    }
  });
});

test.each([
  ['0.8', { lookups: [0, 0, 0, 0, 0], writes: [1009, 2010, 3007, 5000], send: 3007 }],
  ['0.9', { lookups: [1009, 2010, 0, 1009, 2010], writes: [20, 20, 20, 20], send: 20 }],
  ['0.10', { lookups: [0, 0, 0, 0, 0], writes: [1009, 2010, 3007, 5000], send: 3007 }],
  ['galgo', { lookups: [0, 0, 0, 0, 0], writes: [1009, 2010, 3007, 5000], send: 3007 }],
])('%s gets its own codes for what is missing', async (dialect, { lookups, writes, send }) => {
  const client = await clientOf((await withTopic()).broker, dialect);
  const statuses = async (requests) => {
    const all = [];
    for (const [command, body] of requests) all.push(await client.status(command, body));
    return all;
  };
  expect(
    await statuses([
      [{ code: 600 }, [id('none'), id('t'), id('g')]],
      [{ code: 600 }, [id('s'), id('none'), id('g')]],
      [{ code: 600 }, [id('s'), id('t'), id('none')]],
      [{ code: 601 }, [id('none'), id('t')]],
      [{ code: 601 }, [id('s'), id('none')]],
    ]),
  ).toEqual(lookups);

  const acknowledgement = dialect === '0.8' ? [] : [1];
  const places = [
    { stream: 'none' },
    { topic: 'none' },
    { partition: 99 },
    { consumer: [2, id('none')] },
  ].map(place);
  expect(await statuses(places.map((at) => [STORE_OFFSET, [at, u64(0), acknowledgement]]))).toEqual(writes);
  expect(await statuses(places.map((at) => [DELETE_OFFSET, [at, acknowledgement]]))).toEqual(writes);
  expect(await client.status(DELETE_OFFSET, [place(), acknowledgement])).toBe(3021);

  client.partitionId = 99;
  expect((await client.ask(client.send('lost'))).status).toBe(send);
  expect((await client.ask(client.poll(0, 1))).status).toBe(3007);
});
