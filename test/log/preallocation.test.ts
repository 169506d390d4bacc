import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Preallocation } from '../../dist/log/preallocation.js';
import { spawnBroker } from '../support/broker.js';
import { FIRST_PARTITION, openConnection, openWithTopic, readAll } from '../support/topic.js';

const MIB = 1 << 20;
/** A file system rounds up, and may count a block or two of its own. */
const SLACK_BYTES = 64 * 1024;

/** For each segment, the bytes that it holds on disk past its end. */
function spareBytes({ path }) {
  const directory = join(path, 'streams/0/topics/0/partitions/0');
  const segments = readdirSync(directory).filter((name) => name.endsWith('.log'));
  return segments.map((name) => {
    const { blocks, size } = statSync(join(directory, name));
    return blocks * 512 - size;
  });
}

async function write(connection, mebibytes) {
  const payloads = Array.from({ length: mebibytes }, (_, index) => String(index).padEnd(MIB, 'x'));
  for (const payload of payloads) await connection.send(FIRST_PARTITION, [payload]);
  return payloads;
}

test.runIf(process.platform === 'linux')(
  'only a growing segment holds blocks past its end, and a kill leaves it whole',
  async () => {
    const env = { GALGO_STORAGE_SEGMENT_SIZE: '6 MiB' };
    const broker = await spawnBroker({ env });
    const sent = await write(await openWithTopic(broker), 9);
    const [sealed, growing] = spareBytes(broker);
    expect(sealed).toBeLessThan(SLACK_BYTES);
    expect(growing).toBeGreaterThan(MIB / 2);
    await broker.kill();

    const again = await spawnBroker({ env, path: broker.path });
    const connection = await openConnection(again);
    sent.push(...(await write(connection, 1)));
    expect((await readAll(connection)).join() === sent.join()).toBe(true);
    await again.stop();
    expect(Math.max(...spareBytes(again))).toBeLessThan(SLACK_BYTES);
  },
);

test.runIf(process.platform === 'linux')(
  'blocks that a kill left go when their segment is sealed',
  async () => {
    const broker = await spawnBroker();
    await write(await openWithTopic(broker), 3);
    await broker.kill();
    expect(spareBytes(broker)[0]).toBeGreaterThan(MIB / 2);

    const again = await spawnBroker({ path: broker.path });
    const connection = await openConnection(again);
    // Its segments are then a quarter of that.
    await connection.updateTopic('s', 't', { name: 't', options: { max_topic_size: 8 * MIB } });
    await connection.send(FIRST_PARTITION, ['next']);
    expect(spareBytes(again)).toHaveLength(2);
    expect(spareBytes(again)[0]).toBeLessThan(SLACK_BYTES);
  },
);

test('without koffi, nothing is set aside', async () => {
  const broker = await spawnBroker({ env: { NODE_OPTIONS: '--no-addons' } });
  const connection = await openWithTopic(broker);
  const sent = await write(connection, 3);
  expect((await readAll(connection)).join() === sent.join()).toBe(true);
  expect(spareBytes(broker)[0]).toBeLessThan(SLACK_BYTES);
});

test('what a full disk could give is given back, and is not asked for again at each write', () => {
  const calls = [];
  const preallocation = new Preallocation({
    size: () => 4 * MIB,
    truncate: (bytes) => calls.push(`truncate ${bytes / MIB}`),
    preallocate(position, bytes) {
      calls.push(`preallocate ${position / MIB} + ${bytes / MIB}`);
      return 'failed';
    },
  });
  preallocation.beforeWrite(4 * MIB, 8 * MIB, Infinity);
  preallocation.beforeWrite(8 * MIB, 9 * MIB, Infinity);
  expect(calls).toEqual(['preallocate 4 + 6', 'truncate 4']);
});
