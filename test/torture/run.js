import assert from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../simulation/random.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';
import { freePort } from '../support/etcd.js';
import { damageIn, refuse } from './audit.js';
import { Clients } from './clients.js';
import { KafkaClients, kafkaSettings } from './kafka-clients.js';
import { Site } from './site.js';
import { Survivors } from './survivors.js';
import { Tables } from './tables.js';

const YEAR_MS = 365 * 86_400_000;
/** Plain connections know no epochs, so they run for this share of the kills, in which nothing may be lost at all. */
const LOSSLESS_SHARE = 0.25;

/**
 * Kills a broker under load `kills` times. Returns the counts, or throws what went wrong. `odds` are those of a
 * power cut or a restore after a kill, and of a backup or a jump of the clock before it.
 */
export async function torture({
  path,
  kills,
  seed,
  acceptors = TEST_ACCEPTORS,
  onKill = () => {},
  odds = {},
  kafka: hasKafka = false,
}) {
  // Kafka's clients cannot follow a history that goes back.
  const { cut = 0.4, restore = hasKafka ? 0 : 0.05, backup = 0.05, clockJump = 0.1 } = odds;
  const random = new Random(seed);
  const site = new Site(path);
  // The clients draw in an order that depends on timing, which must not change the schedule.
  const plain = new Clients(new Random(seed + 1));
  const survivors = new Survivors(site, new Random(seed + 2));
  const tables = new Tables(new Random(seed + 3));
  const kafka = hasKafka ? new KafkaClients(new Random(seed + 4)) : undefined;
  const kafkaPort = hasKafka && (await freePort());
  const counts = { kills: 0, pauses: 0, stops: 0, cuts: 0, restores: 0, clockJumps: 0 };
  const faults = [];
  let isLossless = true;
  let ready;
  const start = () => {
    const jump = random.chance(clockJump) && {
      afterMs: random.pick([0, random.below(1200)]),
      byMs: random.pick([YEAR_MS, -YEAR_MS, 60_000, -60_000]),
    };
    if (jump) counts.clockJumps += 1;
    const settings = {
      ACCEPTORS_COUNT: acceptors,
      SHARDS_COUNT: 1 + random.below(4),
      STORAGE_SEGMENT_SIZE: '256 KiB',
      ...(hasKafka && kafkaSettings(kafkaPort)),
    };
    ready = site.start({ ...settings, GROUPS_REBALANCE_TIMEOUT: '500ms' }, jump);
  };
  const end = async (signal, expected) => {
    assert.equal(await site.end(signal), expected, site.broker.complaints.join('\n'));
    assert.deepEqual(site.broker.complaints, [], 'the broker logged an error');
  };
  const progress = async () => {
    plain.url = await ready;
    await Promise.all([
      survivors.progress(),
      tables.progress(),
      kafka?.progress(),
      isLossless && plain.progress(),
    ]);
  };
  const backUp = () => {
    survivors.backingUp();
    tables.backingUp();
    return site.backUp();
  };
  const endLossless = async () => {
    await progress();
    faults.push(...(await plain.finish()));
    await plain.stop();
    isLossless = false;
    await backUp();
  };
  const loseHistory = async () => {
    if (random.chance(restore)) {
      await site.restore();
      survivors.restored();
      tables.restored();
      counts.restores += 1;
    } else if (random.chance(cut)) {
      const shares = new Random(random.below(2 ** 31));
      for (const tail of site.tails) survivors.cut(site.cutUnsynced(tail, shares.fraction()));
      counts.cuts += 1;
    }
  };

  try {
    const port = await site.open();
    start();
    plain.url = await ready;
    await plain.start();
    await survivors.start({ port });
    await tables.start({ port });
    await kafka?.start({ port }, [kafkaPort]);
    while (counts.kills < kills) {
      if (isLossless && counts.kills >= kills * LOSSLESS_SHARE) await endLossless();
      if (random.chance(0.1)) {
        // Somewhere in its start or its recovery.
        await sleep(random.below(800));
      } else {
        await progress();
        if (!isLossless && random.chance(backup)) await backUp();
        await sleep(random.below(300));
        if (random.chance(0.2)) {
          await pause(site.broker, random);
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
      if (!isLossless) await loseHistory();
      start();
    }
    await (isLossless ? endLossless() : progress());
    faults.push(
      ...(await survivors.finish()),
      ...(await tables.finish()),
      ...((await kafka?.finish()) ?? []),
    );
    await Promise.all([survivors.stop(), tables.stop(), kafka?.stop()]);
    await end('SIGTERM', 0);
    faults.push(...(await damageIn(site.path)));
    refuse(faults);
    const sum = (key) => plain.counts[key] + survivors.counts[key];
    return {
      ...counts,
      ...survivors.counts,
      ...tables.counts,
      ...kafka?.counts,
      acknowledged: sum('acknowledged'),
      unknown: sum('unknown'),
    };
  } finally {
    await Promise.all([site.close(), plain.stop(), survivors.stop(), tables.stop(), kafka?.stop()]);
  }
}

async function pause({ child }, random) {
  child.kill('SIGSTOP');
  await sleep(random.below(800));
  child.kill('SIGCONT');
  await sleep(random.below(300));
}
