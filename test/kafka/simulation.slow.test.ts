import { expect, test } from 'vitest';
import { ShardWorld } from '../simulation/shards/shard-world.js';

const SEED_COUNT = Number(process.env.SEED_COUNT ?? 8);

test.each([false, true])(
  "shards keep every promise with Kafka's batches among the others (packed: %s)",
  async (packs) => {
    let messageCount = 0;
    for (let seed = 0; seed < SEED_COUNT; seed++) {
      const run = new ShardWorld(seed, { packs, kafka: true }).run();
      const counts = await run.catch((cause) =>
        Promise.reject(new Error(`Seed ${seed}: ${cause.message}`, { cause })),
      );
      messageCount += counts.messages;
    }
    expect(messageCount).toBeGreaterThan(50 * SEED_COUNT);
  },
);
