import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Arena, largestSlabBytes } from '../../dist/ring/arena.js';
import { createDoorbell, Doorbell } from '../../dist/ring/doorbell.js';
import { Inbox, Outbox } from '../../dist/ring/mailbox.js';
import { createRing, RingReader, RingWriter } from '../../dist/ring/ring.js';
import { Slabs, slabBytes } from '../../dist/ring/slabs.js';

test('a reader sees nothing before the commit, and a full ring refuses until it releases', () => {
  const ring = createRing(16);
  const [writer, reader] = [new RingWriter(ring), new RingReader(ring)];
  const claims = [writer.claim(6), writer.claim(6), writer.claim(6)];
  expect(claims).toEqual([1, 8, -1]);
  expect(reader.next()).toBe(-1);

  writer.commit();
  expect(reader.next()).toBe(1);
  expect(writer.claim(6)).toBe(-1);
  reader.release();
  expect(writer.claim(6)).toBe(1);
});

test('values keep their bytes when they wait for room', () => {
  const ring = createRing(64);
  const [out, inbox] = [new Outbox(ring), new Inbox(ring)];
  const values = Array.from({ length: 40 }, (_, index) => ({ index, bytes: new Uint8Array(40).fill(0xff) }));
  for (const value of values) out.putWithValue(1, 2, value);
  expect(out.isCongested).toBe(true);

  const taken = [];
  while (taken.length < values.length) {
    out.publish();
    while (inbox.next()) taken.push([inbox.take(), inbox.take(), inbox.takeValue()]);
    inbox.release();
  }
  expect(taken).toEqual(values.map((value) => [1, 2, value]));
});

test.each([
  ['the sign bit', 2 ** 31 - 5000],
  ['2^32', -5000],
])('two threads that park lose no message and no wake-up, as the counters pass %s', async (_, startCount) => {
  const count = 200_000;
  const setup = {
    requests: createRing(64, startCount),
    replies: createRing(32, startCount),
    ourBell: createDoorbell(),
    theirBell: createDoorbell(),
    count,
  };
  const exited = once(
    new Worker(new URL('./echo-thread.js', import.meta.url), { workerData: setup }),
    'exit',
  );
  const [out, inbox] = [new Outbox(setup.requests), new Inbox(setup.replies)];
  const [ourBell, theirBell] = [new Doorbell(setup.ourBell), new Doorbell(setup.theirBell)];
  const lengthOf = (number) => 1 + (number % 11);
  let sentCount = 0;
  let wrongCount = 0;
  let parkCount = 0;
  for (let heardCount = 0; heardCount < count; ) {
    // Bursts of one make both threads park; long ones fill both rings.
    const burst = sentCount === heardCount ? [1, 7, 300][sentCount % 3] : 0;
    for (let left = Math.min(burst, count - sentCount); left > 0; left--, sentCount++) {
      out.begin(1 + lengthOf(sentCount)).put(lengthOf(sentCount));
      for (let word = 0; word < lengthOf(sentCount); word++) out.put(sentCount + word);
    }
    ourBell.arm();
    out.publish();
    theirBell.ring();
    if (inbox.isEmpty) {
      parkCount += 1;
      // A lost wake-up hangs here, until the test times out.
      await new Promise((resolve) => ourBell.listen(resolve));
    }
    for (; inbox.next(); heardCount++) {
      const length = lengthOf(heardCount);
      if (inbox.take() !== length * heardCount + (length * (length - 1)) / 2) wrongCount += 1;
    }
    if (inbox.release()) theirBell.ring();
  }
  expect(await exited).toEqual([0]);
  expect(wrongCount).toBe(0);
  expect(parkCount).toBeGreaterThan(100);
});

test('slabs never overlap, and join up again when all are freed', () => {
  fc.assert(
    fc.property(
      fc.array(fc.tuple(fc.boolean(), fc.integer({ min: 1, max: 3000 })), { size: 'large' }),
      (steps) => {
        const slabs = new Slabs(64, 16_384);
        const live = [];
        for (const [frees, number] of steps) {
          if (frees && live.length > 0) {
            slabs.free(...live.splice(number % live.length, 1)[0]);
            continue;
          }
          const at = slabs.allocate(number);
          if (at < 0) continue;
          expect(at >= 64 && at + number <= 64 + 16_384).toBe(true);
          expect(live.filter(([other, bytes]) => at < other + bytes && other < at + number)).toEqual([]);
          live.push([at, number]);
        }
        expect(slabs.usedBytes).toBe(live.reduce((sum, [, bytes]) => sum + slabBytes(bytes), 0));
        for (const slab of live) slabs.free(...slab);
        expect(slabs.allocate(16_384)).toBe(64);
      },
    ),
  );
});

test('big frames leave room in the arena for small ones, and a waiter hears of a free', async () => {
  const arena = new Arena(0, 1 << 20);
  const bigBytes = largestSlabBytes(1 << 20);
  const bigAt = arena.allocate(bigBytes);
  expect([bigAt, arena.allocate(200_000), arena.allocate(500)]).toEqual([0, -1, bigBytes]);

  const retried = new Promise((resolve) => arena.whenFreed(() => resolve(arena.allocate(200_000))));
  arena.free(bigAt, bigBytes);
  expect(await retried).toBe(0);
});
