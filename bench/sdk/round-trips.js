// One call at a time, to an echo service in a process of its own.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'galgo/client';
import { PAYLOAD } from './streams.js';

async function withEcho(args, work) {
  const child = fork(new URL('./echo.js', import.meta.url), args);
  const exited = once(child, 'exit');
  try {
    const [address] = await Promise.race([once(child, 'message'), exited.then(() => [])]);
    assert(address, 'The echo service did not start.');
    return await work(address);
  } finally {
    child.kill('SIGKILL');
    await exited;
  }
}

/** As many calls again go first, unmeasured, to warm both ends. */
async function roundTrips(name, count, call) {
  const times = [];
  while (times.length < 2 * count) {
    const startedAt = performance.now();
    const reply = await call();
    times.push((performance.now() - startedAt) * 1000);
    assert(PAYLOAD.equals(reply));
  }
  const sorted = times.slice(count).sort((a, b) => a - b);
  return {
    [`${name} round trip p50, µs`]: sorted[count >> 1],
    [`${name} round trip p99, µs`]: sorted[Math.floor(count * 0.99)],
  };
}

export function galgoRoundTrips(url, count) {
  return withEcho([url], async (path) => {
    const client = await connect(url);
    const requestor = await client.requestor(path);
    return roundTrips('Galgo', count, () => requestor.request(PAYLOAD)).finally(() => client.close());
  });
}

export function fetchRoundTrips(count) {
  return withEcho([], (url) =>
    roundTrips('fetch', count, async () => {
      const response = await fetch(url, { method: 'POST', body: PAYLOAD });
      return Buffer.from(await response.arrayBuffer());
    }),
  );
}
