import assert from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { Random } from '../simulation/random.js';
import { BrokerProcess } from './broker-process.js';
import { Clients } from './clients.js';

/** Kills a broker under load `kills` times. Returns the counts, or throws what went wrong. */
export async function torture({ path, kills, seed, onKill = () => {} }) {
  const random = new Random(seed);
  // The clients draw in an order that depends on timing, which must not change the schedule.
  const clients = new Clients(new Random(seed + 1));
  const counts = { kills: 0, pauses: 0, stops: 0 };
  let broker;
  const start = () => {
    const settings = { SHARDS_COUNT: 1 + random.below(4), STORAGE_SEGMENT_SIZE: '256 KiB' };
    broker = new BrokerProcess(path, settings);
  };
  const end = async (signal, expected) => {
    assert.equal(await broker.end(signal), expected, broker.complaints.join('\n'));
    assert.deepEqual(broker.complaints, [], 'the broker logged an error');
  };

  try {
    start();
    clients.url = await broker.ready;
    await clients.start();
    while (counts.kills < kills) {
      if (random.chance(0.1)) {
        // Somewhere in its start or its recovery.
        await sleep(random.below(800));
      } else {
        clients.url = await broker.ready;
        await clients.progress();
        await sleep(random.below(300));
        if (random.chance(0.2)) {
          await pause(broker, random);
          counts.pauses += 1;
        }
        if (random.chance(0.05)) {
          await end('SIGTERM', 0);
          counts.stops += 1;
          start();
          continue;
        }
      }
      await end('SIGKILL', 'SIGKILL');
      onKill(++counts.kills);
      start();
    }
    clients.url = await broker.ready;
    await clients.progress();
    const faults = await clients.finish();
    await clients.stop();
    await end('SIGTERM', 0);
    const onFinding = ({ state, file, problem }) => state === 'damaged' && faults.push(`${file}: ${problem}`);
    await fsck(path, { repair: false, onFinding });
    assert(faults.length === 0, `${faults.length} faults:\n${faults.slice(0, 20).join('\n')}`);
    return { ...counts, ...clients.counts };
  } finally {
    await Promise.all([broker.end('SIGKILL'), clients.stop()]);
  }
}

async function pause({ child }, random) {
  child.kill('SIGSTOP');
  await sleep(random.below(800));
  child.kill('SIGCONT');
  await sleep(random.below(300));
}
