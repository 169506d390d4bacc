import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';
import { skipJava, startJvm } from './java.js';
import { connectKafka, HOMES, startKafkaBroker } from './support.js';

const TOOLS = {
  topics: 'TopicCommand',
  configs: 'ConfigCommand',
  groups: 'consumer.group.ConsumerGroupCommand',
  produce: 'ConsoleProducer',
  consume: 'consumer.ConsoleConsumer',
  offsets: 'GetOffsetShell',
  deleteRecords: 'DeleteRecordsCommand',
  logDirs: 'LogDirsCommand',
};
const wordsOf = (text) =>
  text
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/));

describe.skipIf(skipJava)("Kafka's Java libraries and tools", () => {
  let jvm: Awaited<ReturnType<typeof startJvm>>;
  beforeAll(async () => {
    jvm = await startJvm();
  }, 300_000);
  afterAll(() => jvm?.close());

  async function start(settings) {
    const { kafkaAddress, logs } = await startKafkaBroker(settings);
    const tool = (name, args, input) =>
      jvm.run(
        `org.apache.kafka.tools.${TOOLS[name]}`,
        ['--bootstrap-server', kafkaAddress, ...args.split(' ')],
        input,
      );
    const scenario = (name, ...configs) =>
      jvm.run('Scenarios', [name, `bootstrap.servers=${kafkaAddress}`, ...configs]);
    return { kafkaAddress, logs, tool, scenario };
  }

  test.each([
    ['SCRAM-SHA-512', 'RangeAssignor', []],
    ['SCRAM-SHA-256', 'CooperativeStickyAssignor', ['group.instance.id=static']],
  ])(
    'the client logs in by %s, sends, and resumes in a group with %s %s',
    async (mechanism, assignor, more) => {
      const { scenario, logs } = await start({ kafka: { anonymous_user: 'none', default_partitions: 12 } });
      const printed = await scenario(
        'roundTrip',
        'security.protocol=SASL_PLAINTEXT',
        `sasl.mechanism=${mechanism}`,
        'sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required username="iggy" password="iggy";',
        `partition.assignment.strategy=org.apache.kafka.clients.consumer.${assignor}`,
        ...more,
      );
      const round = (value) =>
        Object.entries(HOMES)
          .map(([key, id]) => [key, String(id), value])
          .sort();
      expect(wordsOf(printed)).toEqual([...round('first'), ...round('second')]);
      expect(logs.filter(({ level }) => level > 30)).toEqual([]);
    },
  );

  test('transactions and the newer group protocol are refused with a reason, and not by a time-out', async () => {
    const { scenario } = await start();
    await expect(scenario('transaction', 'transactional.id=t')).rejects.toThrow('Galgo has no transactions');
    await expect(scenario('poll', 'group.protocol=consumer')).rejects.toThrow('Set group.protocol=classic');
  });

  test('the topic and config tools create, grow, describe, change and delete', async () => {
    const { tool } = await start();
    await tool(
      'topics',
      '--create --topic t --partitions 2 --config retention.ms=60000 --config segment.ms=5',
    );
    await expect(tool('topics', '--create --topic t')).rejects.toThrow('already exists');
    await tool('topics', '--alter --topic t --partitions 3');
    await tool(
      'configs',
      '--alter --topic t --add-config cleanup.policy=[compact,delete] --delete-config segment.ms',
    );
    const described = await tool('topics', '--describe --topic t');
    expect(described).toMatch(
      /PartitionCount: 3\s+ReplicationFactor: 1\s+Configs: (cleanup.policy=compact,delete,retention.ms=60000|retention.ms=60000,cleanup.policy=compact,delete)\n/,
    );
    expect(described).toMatch(/Partition: 2\s+Leader: 1\s+Replicas: 1\s+Isr: 1/);
    expect(await tool('configs', '--describe --topic t')).toContain('retention.ms=60000 sensitive=false');
    expect(await tool('configs', '--describe --all --broker 1')).toContain('num.partitions=1');
    expect(await tool('logDirs', '--describe')).toContain('"partition":"t-2"');
    expect(await tool('topics', '--list')).toBe('t\n');
    await tool('topics', '--delete --topic t');
    expect((await tool('topics', '--list')).trim()).toBe('');
  });

  test('the console and group tools send, read, show lag, reset and delete', async () => {
    const { tool } = await start();
    await tool('produce', '--topic t', 'one\ntwo\nthree\n');
    expect(await tool('offsets', '--topic t')).toBe('t:0:3\n');
    const read = (count) => tool('consume', `--topic t --group g --from-beginning --max-messages ${count}`);
    expect(await read(2)).toContain('one\ntwo\n');
    expect(await tool('groups', '--list')).toBe('g\n');
    expect(wordsOf(await tool('groups', '--describe --group g'))).toContainEqual(
      'g t 0 2 3 1 - - -'.split(' '),
    );
    await tool('groups', '--reset-offsets --group g --topic t --to-offset 1 --execute');
    expect(await read(2)).toContain('two\nthree\n');
    expect(await tool('groups', '--delete-offsets --group g --topic t')).toContain('Successful');
    const file = join(scratchDirectory(), 'offsets.json');
    writeFileSync(
      file,
      JSON.stringify({ version: 1, partitions: [{ topic: 't', partition: 0, offset: 1 }] }),
    );
    expect(await tool('deleteRecords', `--offset-json-file ${file}`)).toContain('low_watermark: 1');
    expect(await read(1)).toContain('two\n');
    expect(await tool('groups', '--delete --group g')).toContain('successful');
    expect(await tool('groups', '--list')).toBe('');
  });

  test('a Streams word count goes on from its compacted changelog when its own state is gone', async () => {
    const { tool, scenario, kafkaAddress } = await start();
    const count = async (lines) => {
      await tool('produce', '--topic lines', lines);
      return scenario('wordCount', `state.dir=${scratchDirectory()}`);
    };
    expect(await count('to be or\nnot to be end\n')).toBe('{be=2, end=1, not=1, or=1, to=2}\n');
    expect(await count('be quick end\n')).toBe('{be=3, end=2, quick=1}\n');
    expect(await tool('configs', '--describe --topic wordcount-counts-changelog')).toContain(
      'cleanup.policy=compact ',
    );
    expect(
      (await (await connectKafka(kafkaAddress)).describeTopic('wordcount-words-repartition')).errorCode,
    ).toBe(0);
  });
});
