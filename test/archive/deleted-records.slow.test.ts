import { expect, test } from 'vitest';
import { DeleteRecords } from '../../dist/kafka/wire/data-apis.js';
import { connectKafka, KAFKA } from '../kafka/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { readAll } from '../support/topic.js';
import { CAPPED, fill, restored, startArchiving, textsAt, untilTrimmed } from './support.js';

// Offsets 0 to 19 are only in the archive, and 20 and 21 only on disk.
test.each([
  ['an archived segment', 6, false],
  ['an archived segment, which stays there', 6, true],
  ['the segment that is being written', 21, false],
])('a restore brings back nothing that was deleted up to the middle of %s', async (_, offset, isLazy) => {
  const location = scratchDirectory();
  const broker = await startArchiving({ location }, undefined, { kafka: KAFKA });
  await broker.withTopic(CAPPED);
  await fill(broker.client, 0, 22);
  await untilTrimmed(broker.path);
  const kafka = await connectKafka(`${broker.kafka.host}:${broker.kafka.port}`);
  await kafka.ask(DeleteRecords, { topics: [{ name: 's.t', partitions: [{ partitionId: 0, offset }] }] });
  expect(await readAll(broker.client)).toEqual(textsAt(offset, 22));
  await broker.archived();
  const root = await restored(location, { isLazy });
  await broker.close();

  const settings = { storage: { segment_size: '1 MiB' } };
  const again = await startArchiving({ location }, root, settings);
  await again.client.updateTopic('s', 't', { options: { max_topic_size: '1 GiB' } });
  await fill(again.client, 0, 4, 'later');
  const kept = [...textsAt(Math.min(offset, 20), 20), ...textsAt(0, 4, 'later')];
  expect(await readAll(again.client)).toEqual(kept);
  await again.close();
  expect(await readAll((await startArchiving({ location }, root, settings)).client)).toEqual(kept);
});
