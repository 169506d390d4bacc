import { execFileSync, spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { boundBytes, peakResidentBytes } from '../../bench/crowds/bound.js';
import {
  CROWDS,
  connectOver,
  limitPrefix,
  openBystander,
  restCaller,
  settingsFor,
  TOPIC,
} from '../../bench/crowds/crowds.js';
import { parseAddress } from '../../dist/config/index.js';
import { spawnBroker } from '../support/broker.js';
import { skipWithout } from '../support/programs.js';
import { skipQuic } from '../transports/support.js';

/** A broker in a process of its own, with the crowd's settings and the topic `s/t`. */
async function stageFor(crowd, way) {
  const broker = await spawnBroker({ env: settingsFor(crowd, way, 0, 0), prefix: limitPrefix(crowd) });
  const ready = broker.logs.find(({ msg }) => msg === 'Galgo is ready');
  const { port } = parseAddress(ready[way === 'rest' ? 'http' : way]);
  const connect = async () => {
    const client = await connectOver({ way, port });
    onTestFinished(() => client.close());
    return client;
  };
  const root = await connect();
  await root.createStream(TOPIC.stream);
  await root.createTopic(TOPIC.stream, TOPIC.topic);
  return { broker, root, way, port, connect };
}

/** Gathers the crowd, and checks that a newcomer is served beside it and that memory stays within the bound. */
async function survive(crowd, way) {
  const stage = await stageFor(crowd, way);
  onTestFinished(await crowd.gather(stage));
  const bystander = await openBystander(stage);
  onTestFinished(bystander.close);
  for (let round = 0; round < 10; round++) expect(await bystander.roundTrip()).toBe(1);
  const connectionCount = crowd.maxConnections ?? crowd.count;
  expect(peakResidentBytes(stage.broker.child.pid)).toBeLessThan(
    boundBytes({ ...crowd, shardCount: 2, way, connectionCount }),
  );
  return stage;
}

describe.skipIf(skipWithout(process.platform === 'linux', '/proc', 'the tests of crowds'))('a broker', () => {
  test.each(['tcp', 'rest', ...(skipQuic ? [] : ['quic'])])(
    'serves others over %s beside 200 strangers that write pings and read nothing',
    (way) => survive(CROWDS['pings without a login'], way),
  );

  test.each(['tcp', 'rest'])('hashes few of 600 wrong logins over %s that were reset', async (way) => {
    const { broker, port } = await survive(CROWDS['wrong logins, each reset'], way);
    // This one waits behind every hash that is still wanted.
    const credentials = { username: 'newcomer', password: 'wrong' };
    await expect(connectOver({ way, port }, credentials)).rejects.toThrow('password is wrong');
    expect(broker.logs.filter(({ msg }) => msg === 'Refused a login.').length).toBeLessThan(150);
  });

  test('stores 16 uploads of 4 MB at once within its bound', async () => {
    const crowd = CROWDS['NDJSON uploads'];
    const { root } = await survive(crowd, 'rest');
    expect((await root.getTopic('s', 't')).messageCount).toBe(crowd.count * crowd.lineCount + 10);
  });

  test('with 256 descriptors and room for 20 clients serves HTTP beside 300 idle connections', async () => {
    const { broker, root } = await survive(CROWDS['idle connections'], 'rest');
    await root.createTopic('s', 'files', { partitionCount: 20 });
    for (let partitionId = 0; partitionId < 20; partitionId++)
      await root.send({ ...TOPIC, topic: 'files', partitionId }, ['a']);
    expect(broker.logs.filter(({ level }) => level >= 50)).toEqual([]);
  });

  const hasPrlimit = !spawnSync('prlimit', ['--version']).error;
  test.skipIf(skipWithout(hasPrlimit, 'prlimit', 'the test of a shortage of descriptors'))(
    'that was short of descriptors at its first HTTP request serves the next',
    async () => {
      const { broker, port } = await stageFor({ budgetBytes: 64 << 20 }, 'rest');
      const { pid } = broker.child;
      const limitTo = (count) => execFileSync('prlimit', [`--pid=${pid}`, `--nofile=${count}:`]);
      limitTo(readdirSync(`/proc/${pid}/fd`).length + 10);
      await expect(restCaller(port)).rejects.toThrow(/503.*short of file descriptors/);
      limitTo(1024);
      expect(await (await restCaller(port))('/streams')).toMatchObject([{ name: 's' }]);
    },
  );
});
