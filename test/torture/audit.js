import assert from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';

/** Waits a minute at most, and throws whatever `failure` returns meanwhile. */
export async function until(isDone, failure, complaint) {
  for (const deadline = Date.now() + 60_000; !isDone() || failure(); await sleep(10)) {
    if (failure()) throw failure();
    assert(Date.now() < deadline, complaint);
  }
}

/** A partition's values, by offset. */
export async function readWhole(connection, partition, valueIn) {
  const stored = [];
  for (;;) {
    const polled = await connection.poll({ ...partition, from: { offset: stored.length }, count: 10_000 });
    if (polled.count === 0) return stored;
    for (const { offset, payload } of polled) assert.equal(offset, stored.push(valueIn(payload)) - 1);
  }
}
