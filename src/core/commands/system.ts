import { BrokerError } from '../../protocol/errors.js';
import type { Stats } from '../../protocol/records.js';
import { refreshFigures } from '../figures.js';
import { lazy } from '../lazy.js';
import type { HostStats } from '../system/host-stats.js';
import { describeTopicOptions } from '../topics/options.js';
import { Right } from '../users/rights.js';
import type { CoordinatorView } from '../view.js';
import { clientDetails, describeClient, totalsOf } from './describe.js';
import { blocking, type Entries, immediate } from './entry.js';

/** The ports that are listening. */
export type ListenerPorts = Readonly<Partial<Record<'tcp' | 'quic' | 'http' | 'websocket', number>>>;

/** What the broker says of itself. */
export interface About {
  readonly version: string;
  readonly startedAt: number;
  readonly hostStats: HostStats;
  listenerPorts(): ListenerPorts;
}

async function readStats(view: CoordinatorView, about: About): Promise<Stats> {
  const [host] = await Promise.all([
    about.hostStats.read(),
    refreshFigures(view.partitions, view.topics.all()),
  ]);
  const { sizeBytes, messageCount, segmentCount } = totalsOf(view.topics.all());
  const [major = 0, minor = 0, patch = 0] = about.version.match(/\d+/g)?.map(Number) ?? [];
  return {
    ...host,
    runTime: Math.max(0, view.now() - about.startedAt),
    startedAt: about.startedAt,
    messageBytes: sizeBytes,
    streamCount: view.state.streams.size,
    topicCount: view.topics.size,
    partitionCount: view.topics.partitionCount,
    segmentCount,
    messageCount,
    clientCount: view.clients.byId.size,
    groupCount: view.topics.groupCount,
    serverVersion: about.version,
    serverSemver: major * 1e6 + minor * 1e3 + patch,
    cacheMetrics: [],
  };
}

const EVERY_SECTION = 100;
/** By Iggy's number for the compression: stored, deflated. */
const ZIP_LEVELS: Readonly<Record<number, 0 | 6>> = { 1: 0, 2: 6 };

/** A snapshot's files, by Iggy's numbers and names. None holds a message, a password or a token. */
const SECTIONS = new Map<
  number,
  readonly [name: string, read: (view: CoordinatorView, about: About) => unknown]
>([
  [
    1,
    [
      'filesystem_overview',
      (view) =>
        view.topics.all().map((topic) => ({
          directory: `streams/${topic.entry.streamId}/topics/${topic.entry.id}`,
          partitionCount: topic.partitions.length,
          ...totalsOf([topic]),
        })),
    ],
  ],
  [2, ['process_list', () => [{ processId: process.pid, versions: process.versions }]]],
  [3, ['resource_usage', readStats]],
  [4, ['test', () => 'test']],
  [5, ['server_logs', () => 'Galgo logs to standard output, and keeps no copy.']],
  [6, ['server_config', (view) => ({ ...view.config, root: undefined })]],
]);

const loadZip = lazy(() => import('fflate'));

async function takeSnapshot(
  view: CoordinatorView,
  about: About,
  compression: number,
  types: readonly number[],
): Promise<Uint8Array> {
  const level = ZIP_LEVELS[compression];
  if (level === undefined) {
    throw new BrokerError('featureUnavailable', 'A snapshot can be stored (1) or deflated (2).');
  }
  const unknown = types.find((type) => type !== EVERY_SECTION && !SECTIONS.has(type));
  if (unknown !== undefined) throw new BrokerError('invalidCommand', `There is no snapshot type ${unknown}.`);
  const files: Record<string, Uint8Array> = {};
  await refreshFigures(view.partitions, view.topics.all());
  for (const [type, [name, read]] of SECTIONS) {
    if (!types.includes(type) && !types.includes(EVERY_SECTION)) continue;
    const text = JSON.stringify(
      await read(view, about),
      (_, value) => (value === Infinity ? 'unlimited' : value),
      2,
    );
    files[`${name}.txt`] = Buffer.from(`${text}\n`);
  }
  const { zipSync } = await loadZip();
  return zipSync(files, { level });
}

export const systemCommands = (
  about: About,
): Entries<'getStats' | 'getSnapshot' | 'describeOptions' | 'getMe' | 'getClient' | 'getClients'> => ({
  getStats: blocking(Right.readServers, ({ view }) => readStats(view, about)),

  getSnapshot: blocking(Right.manageServers, ({ view, command }) =>
    takeSnapshot(view, about, command.compression, command.types),
  ),

  describeOptions: immediate('anyUser', ({ view, command }) =>
    command.scope === 'topic' ? describeTopicOptions(view.config) : [],
  ),

  getMe: immediate('anyUser', ({ client }) => clientDetails(client)),

  getClient: immediate(Right.readServers, ({ view, command }) => {
    const client = view.clients.byId.get(command.clientId);
    return client && clientDetails(client);
  }),

  getClients: immediate(Right.readServers, ({ view }) => [...view.clients.byId.values()].map(describeClient)),
});
