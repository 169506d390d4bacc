/**
 * Crowds that could starve a broker. Each `gather`s on a stage `{ way, port, connect() }`, whose broker has the topic
 * `s/t`, and resolves to a function that disperses it. `connect` gives a logged-in connection of root's.
 */
import { Connection } from '../../dist/client/index.js';
import { HOST, openSocket, PIPES } from './pipes.js';

export const ROOT = { username: 'iggy', password: 'iggy' };
export const TOPIC = { stream: 's', topic: 't' };
export const TOPIC_PATH = '/streams/s/topics/t';
const WIDE = { ...TOPIC, topic: 'wide' };
const WIDE_PARTITIONS = Array.from({ length: 300 }, (_, partitionId) => ({ partitionId, offset: 0 }));
const NOBODY = { username: 'nobody', password: 'nothing' };
const BINARY_WAYS = ['tcp', 'tls', 'websocket', 'quic', 'http'];
const MIB = 2 ** 20;

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const resetting = (pipes) => () => {
  for (const pipe of pipes) pipe.reset();
};

// The crowds speak Iggy 0.8, whose frames are the smallest.
const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer);
const name = (text) => Buffer.concat([Buffer.of(text.length), Buffer.from(text)]);
const frame = (code, ...parts) => Buffer.concat([u32(4 + Buffer.concat(parts).length), u32(code), ...parts]);
export const PING = frame(1);

export function connectOver({ way, port }, credentials = ROOT) {
  const tls = way === 'tls' || way === 'quic' ? { verify: false } : undefined;
  const transport = { tls: 'tcp', rest: 'http' }[way] ?? way;
  return Connection.open({ transport, host: HOST, port, tls, ...credentials });
}

/** A logged-in caller of the REST API, which throws on a refusal. */
export async function restCaller(port, credentials = ROOT) {
  const call = async (path, { headers, ...options } = {}) => {
    const authorization = `Bearer ${call.token}`;
    const response = await fetch(`http://${HOST}:${port}${path}`, {
      ...options,
      headers: { authorization, ...headers },
    });
    if (!response.ok) throw new Error(`${path}: ${response.status} ${await response.text()}`);
    return response.json();
  };
  call.token = (
    await call('/users/login', { method: 'POST', body: JSON.stringify(credentials) })
  ).access_token.token;
  return call;
}

function wrongLogin(way, username) {
  if (way !== 'rest') return frame(38, name(username), name('wrong'), u32(0), u32(0));
  const body = JSON.stringify({ username, password: 'wrong' });
  return `POST /users/login HTTP/1.1\r\nhost: galgo\r\ncontent-length: ${body.length}\r\n\r\n${body}`;
}

const chunkedPublishes = (credentials) => ({
  ways: ['rest'],
  budgetBytes: 64 * MIB,
  count: 16,
  async gather({ port, connect }) {
    if (credentials === NOBODY) await (await connect()).createUser(NOBODY);
    const { token } = await restCaller(port, credentials);
    const head = `POST ${TOPIC_PATH}/publish HTTP/1.1\r\nhost: galgo\r\nauthorization: Bearer ${token}\r\ntransfer-encoding: chunked`;
    const pipes = await times(this.count, () => PIPES.rest(port));
    await Promise.all(pipes.map((pipe) => pipe.write(`${head}\r\n\r\n1\r\na\r\n`)));
    return resetting(pipes);
  },
});

export const CROWDS = {
  'wide fetches': {
    ways: BINARY_WAYS,
    budgetBytes: 128 * MIB,
    count: 12,
    async prepare(admin) {
      await admin.createTopic(WIDE.stream, WIDE.topic, { partitionCount: WIDE_PARTITIONS.length });
      for (const { partitionId } of WIDE_PARTITIONS)
        await admin.send({ ...WIDE, partitionId }, [Buffer.alloc(100_000)]);
    },
    async gather({ connect }) {
      const clients = await times(this.count, connect);
      let isGathered = true;
      const fetching = clients.map(async (client) => {
        while (isGathered) {
          const { polled } = await client.fetch({
            ...WIDE,
            partitions: WIDE_PARTITIONS,
            count: WIDE_PARTITIONS.length,
            maxBytes: 64 * MIB,
          });
          for (const part of polled) part.release();
        }
      });
      const ended = Promise.all(fetching);
      ended.catch(() => {});
      return () => {
        isGathered = false;
        return ended;
      };
    },
  },

  'pings without a login': {
    ways: [...BINARY_WAYS, 'rest'],
    budgetBytes: 64 * MIB,
    count: 200,
    async gather({ way, port }) {
      const pings = Buffer.alloc(
        200_000,
        way === 'rest' ? 'GET /ping HTTP/1.1\r\nhost: galgo.test\r\n\r\n' : PING,
      );
      const pipes = [];
      while (pipes.length < this.count) pipes.push(await PIPES[way](port));
      for (const pipe of pipes) void pipe.write(pings);
      return resetting(pipes);
    },
  },

  'wrong logins, each reset': {
    ways: [...BINARY_WAYS, 'rest'],
    budgetBytes: 64 * MIB,
    count: 600,
    async gather({ way, port }) {
      const together = 20;
      await times(together, async (first) => {
        for (let index = first; index < this.count; index += together) {
          const pipe = await PIPES[way](port);
          await pipe.write(wrongLogin(way, `stranger${index}`));
          // Long enough for the broker to have read it: a reset discards what is unread.
          await new Promise((resolve) => setTimeout(resolve, 10));
          pipe.reset();
        }
      });
      return () => {};
    },
  },

  'chunked publishes without rights': chunkedPublishes(NOBODY),
  'chunked publishes with rights': chunkedPublishes(ROOT),

  'NDJSON uploads': {
    ways: ['rest'],
    budgetBytes: 64 * MIB,
    count: 16,
    lineCount: 80_000,
    async gather({ port }) {
      const call = await restCaller(port);
      const body = Buffer.from(`${JSON.stringify({ text: 'x'.repeat(38) })}\n`.repeat(this.lineCount));
      const headers = { 'content-type': 'application/x-ndjson' };
      await times(this.count, () => call(`${TOPIC_PATH}/publish`, { method: 'POST', headers, body }));
      return () => {};
    },
  },

  'idle connections': {
    ways: ['rest', 'websocket', 'tls'],
    budgetBytes: 64 * MIB,
    count: 300,
    openFileLimit: 256,
    maxConnections: 20,
    async gather({ port }) {
      const sockets = await times(this.count, () => openSocket(port));
      return () => {
        for (const socket of sockets) socket.destroy();
      };
    },
  },
};

/** The variables of a broker with two shards for this crowd. It serves the way on `port`, and TCP on `tcpPort`. */
export function settingsFor({ budgetBytes, maxConnections }, way, port, tcpPort) {
  const section = { tls: 'TCP', rest: 'HTTP' }[way] ?? way.toUpperCase();
  return {
    GALGO_SYSTEM_MEMORY_BUDGET: String(budgetBytes),
    GALGO_SHARDS_COUNT: '2',
    GALGO_HTTP_ENABLED: 'false',
    GALGO_WEBSOCKET_ENABLED: 'false',
    GALGO_QUIC_ENABLED: 'false',
    GALGO_TCP_ADDRESS: `${HOST}:${tcpPort}`,
    GALGO_TCP_TLS: String(way === 'tls'),
    [`GALGO_${section}_ENABLED`]: 'true',
    [`GALGO_${section}_ADDRESS`]: `${HOST}:${section === 'TCP' ? tcpPort : port}`,
    ...(maxConnections && { GALGO_LIMITS_MAX_CONNECTIONS: String(maxConnections) }),
  };
}

/** What to put before a command so that it has the crowd's limit on open files. */
export function limitPrefix({ openFileLimit }) {
  return openFileLimit ? ['/bin/sh', '-c', `ulimit -n ${openFileLimit} && exec "$@"`, 'sh'] : [];
}

/** A well-behaved client. Its `roundTrip` sends one small message and reads it back. */
export async function openBystander(stage) {
  const payload = 'x'.repeat(100);
  if (stage.way === 'rest') {
    const call = await restCaller(stage.port);
    const roundTrip = async () => {
      const { confirmations } = await call(`${TOPIC_PATH}/publish`, { method: 'POST', body: payload });
      const query = `partition_id=0&value=${confirmations[0].base_offset}&count=1`;
      return (await call(`${TOPIC_PATH}/messages?${query}`)).count;
    };
    return { roundTrip, close() {} };
  }
  const client = await connectOver(stage);
  const roundTrip = async () => {
    const { partitionId, firstOffset } = await client.send(TOPIC, [payload]);
    const polled = await client.poll({ ...TOPIC, partitionId, from: { offset: firstOffset }, count: 1 });
    const { count } = polled;
    polled.release();
    return count;
  };
  return { roundTrip, close: () => client.close() };
}
