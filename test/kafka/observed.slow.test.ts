/** What Kafka's clients do, as Galgo's own tools show it. */
import { execFile, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { OffsetCommit } from '../../dist/kafka/wire/group-apis.js';
import { commandLine } from '../cli/support.js';
import { MARKUP, useChromium } from '../dashboard/support.js';
import { ROOT, TCP_ONLY } from '../support/broker.js';
import { skipChromium } from '../support/chromium.js';
import { skipWithout } from '../support/programs.js';
import { scratchDirectory } from '../support/scratch.js';
import { FIRST_PARTITION, openWithTopic } from '../support/topic.js';
import { dataClient } from './data-support.js';
import { becomeMember } from './members.js';
import { startKafkaBroker } from './support.js';

const skipKcat = skipWithout(spawnSync('kcat', ['-V']).status === 0, 'kcat', "the README's example");

/** Of five messages, `billing` has a member and three to read. The other group has no member, and one. */
async function withGroups(idleGroup) {
  const broker = await startKafkaBroker({ shards: { count: 1 }, http: {}, metrics: { public: true } });
  const root = await openWithTopic(broker);
  await root.createTopic('s', 'other');
  await root.send(FIRST_PARTITION, ['a', 'b', 'c', 'd', 'e']);
  const kafka = await dataClient(broker.kafkaAddress);
  const commit = (member, nextOffset) =>
    kafka.ask(OffsetCommit, {
      ...member,
      topics: [{ name: 's.t', partitions: [{ partitionId: 0, nextOffset }] }],
    });
  await commit(await becomeMember(kafka, 's.t', { groupId: 'billing' }), 2);
  await commit({ groupId: idleGroup }, 4);
  const galgo = commandLine(scratchDirectory(), {
    GALGO_TCP_ADDRESS: `127.0.0.1:${broker.port}`,
    GALGO_USERNAME: ROOT.username,
    GALGO_PASSWORD: ROOT.password,
  });
  return { root, galgo, origin: `http://127.0.0.1:${broker.http.port}` };
}

test("the command line lists and shows groups beside Galgo's own, and says how to delete one", async () => {
  const { root, galgo } = await withGroups('007');
  await root.createGroup('s', 't', 'own');
  const [listed, elsewhere, live, idle, deletion] = await Promise.all([
    galgo.json('consumer-group list s t'),
    galgo.json('consumer-group list s other'),
    galgo.json('consumer-group get 0 0 billing'),
    galgo.json('consumer-group get s t 007'),
    galgo.run('consumer-group delete s t billing'),
  ]);
  expect(listed.map(({ name, protocol, memberCount }) => [name, protocol, memberCount]).sort()).toEqual([
    ['007', 'kafka', 0],
    ['billing', 'kafka', 1],
    ['own', 'iggy', 0],
  ]);
  expect([elsewhere, live, idle]).toEqual([
    [],
    { group: 'billing', state: 'Stable', memberCount: 1, lag: 3 },
    { group: '007', state: 'Empty', memberCount: 0, lag: 1 },
  ]);
  expect(deletion).toMatchObject({ code: 5, stderr: expect.stringContaining("Kafka's tools") });
});

test("/metrics has each group's lag and members, whatever it is called", async () => {
  const { origin } = await withGroups('a"\n\\');
  const text = await (await fetch(`${origin}/metrics`)).text();
  expect(text.match(/^galgo_kafka_group.*/gm).sort()).toEqual([
    String.raw`galgo_kafka_group_lag_messages{stream="s",topic="t",group="a\"\n\\"} 1`,
    'galgo_kafka_group_lag_messages{stream="s",topic="t",group="billing"} 3',
    String.raw`galgo_kafka_group_members{stream="s",topic="t",group="a\"\n\\"} 0`,
    'galgo_kafka_group_members{stream="s",topic="t",group="billing"} 1',
  ]);
});

describe.skipIf(skipChromium)('the dashboard', () => {
  const start = useChromium();

  test('shows groups among all groups and under their topic, with their names as text', async () => {
    const { origin } = await withGroups(MARKUP);
    const { page, visit, logIn } = await start.at(origin);
    const rows = page.getByRole('table', { name: "Kafka's groups" }).locator('tbody tr');
    const cells = expect.poll(
      async () =>
        (await Promise.all((await rows.all()).map((row) => row.locator('td').allTextContents()))).sort(),
      { timeout: 20_000 },
    );
    await visit('/groups');
    await logIn();
    await cells.toEqual([
      [MARKUP, 's / t', 'Empty', '0', '1'],
      ['billing', 's / t', 'Stable', '1', '3'],
    ]);
    await rows.getByRole('link').first().click();
    await cells.toEqual([
      [MARKUP, 'Empty', '0', '1'],
      ['billing', 'Stable', '1', '3'],
    ]);
  });
});

test.skipIf(skipKcat)("the README's example works as it is written, and headers show as text", async () => {
  const readme = readFileSync(new URL('../../README.md', import.meta.url), 'utf8');
  const [, flags, send, poll] = /`npm start -- (--kafka[^`]*)`.*?```sh\n(.*?)\nnpx galgo (.*?)\n/s.exec(
    readme,
  );
  const galgo = commandLine(scratchDirectory());
  const broker = galgo.start(`serve ${flags}`, {
    ...TCP_ONLY,
    GALGO_TCP_ADDRESS: '127.0.0.1:0',
    GALGO_KAFKA_ADDRESS: '127.0.0.1:0',
  });
  onTestFinished(() => broker.child.kill('SIGKILL') && broker.ended);
  const [, tcp, kafka] = await broker.until(/"tcp":"([^"]+)".*"kafka":"([^"]+)"/);
  galgo.env.GALGO_TCP_ADDRESS = tcp;
  await promisify(execFile)('sh', [
    '-c',
    `${send.replace('127.0.0.1:9092', kafka)} -H trace=abc -H 'bell=\x07'`,
  ]);
  expect(await galgo.ok(`${poll} --show-headers`)).toContain(
    'hello from Kafka  {"trace":"abc","bell":"0x07"}',
  );
  expect(await galgo.json(poll)).toMatchObject([{ headers: { trace: '0x616263' } }]);
});
