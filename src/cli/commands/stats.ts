import { type Command, Option } from 'commander';
import { stringify as toToml } from 'smol-toml';
import type { Stats } from '../../protocol/records.js';
import { asDuration, asSize, asTime, type Columns, pick } from '../output.js';
import { action, type Session } from '../session.js';

const STATS: Columns<Stats> = {
  serverVersion: 'Version',
  hostname: 'Host',
  osName: 'System',
  processId: 'Process',
  startedAt: ['Started', asTime],
  runTime: ['Running for', asDuration],
  cpuUsage: ['CPU', (percent) => `${percent.toFixed(1)}%`],
  memoryBytes: ['Memory', asSize],
  totalMemoryBytes: ['Memory limit', asSize],
  freeDiskBytes: ['Free disk', asSize],
  readBytes: ['Read', asSize],
  writtenBytes: ['Written', asSize],
  streamCount: 'Streams',
  topicCount: 'Topics',
  partitionCount: 'Partitions',
  segmentCount: 'Segments',
  messageCount: 'Messages',
  messageBytes: ['Size of messages', asSize],
  groupCount: 'Consumer groups',
  clientCount: 'Clients',
};

export function define(command: Command): void {
  command
    .addOption(
      new Option('-o, --output <format>', 'how to print them').choices(['table', 'list', 'json', 'toml']),
    )
    .action(
      action(async ({ call, options, output }: Session<{ readonly output?: string }>) => {
        const stats = await call('getStats', {});
        if (options.output === 'json') output.json(pick(stats, STATS));
        else if (options.output !== 'toml') output.details(stats, STATS);
        else for (const line of toToml(pick(stats, STATS)).trim().split('\n')) output.line(line);
      }),
    );
}
