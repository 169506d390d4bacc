import {
  type ClusterStatus,
  type NodeStatus,
  PARTITION_CONDITIONS,
  type PartitionCondition,
  type PartitionStatus,
  type PartitionsPage,
} from '../../../src/protocol/cluster-status.js';
import { CONDITION_WORDS, healthOf, placesOf, riskOf, stateOf } from '../../../src/protocol/cluster-words.js';
import { unless } from '../api/lookups.js';
import { call } from '../api/session.js';
import { count, visible } from '../lib/format.js';
import { shownName } from '../lib/names.js';
import { href } from '../lib/router.js';
import { useResource } from '../lib/use-resource.js';
import { Badge, Card, Facts, Page } from '../ui/layout.js';
import { Empty, Loaded, Notice } from '../ui/states.js';
import { type Column, linkColumn, numberColumn, Table } from '../ui/table.js';

const HEALTH_TONES = { healthy: 'good', degraded: 'warn', failing: 'bad' } as const;
const NODE_TONES = { up: 'good', stopping: 'warn', down: 'bad' } as const;
const MAX_PARTITIONS = 1000;

const NODE_COLUMNS: Column<NodeStatus>[] = [
  {
    title: 'Node',
    value: (row) => row.name,
    show: (row) => (
      <>
        {shownName(row.name)}
        <small class="detail">
          {visible([row.advertised.tcp, row.rack, row.version].filter(Boolean).join(' · '))}
        </small>
      </>
    ),
  },
  {
    title: 'State',
    value: stateOf,
    show: (row) => <Badge tone={row.problem ? 'bad' : NODE_TONES[row.state]}>{stateOf(row)}</Badge>,
  },
  numberColumn('Leads', (row) => row.leaderCount),
  numberColumn('Copies', (row) => row.copyCount),
  numberColumn('Lagging', (row) => row.laggingCount),
  { title: 'If it fails', value: riskOf },
];

function Partitions({
  nodes,
  condition,
}: {
  nodes: readonly NodeStatus[];
  condition: PartitionCondition | undefined;
}) {
  const page = useResource(`partitions ${condition}`, () =>
    call<PartitionsPage>('POST /inspect/cluster.partitions', { condition, limit: MAX_PARTITIONS }),
  );
  const columns: Column<PartitionStatus>[] = [
    linkColumn(
      'Topic',
      (row) => `${row.stream} / ${row.topic}`,
      (row) => href('streams', row.streamId, 'topics', row.topicId),
    ),
    numberColumn('Partition', (row) => row.partitionId),
    { title: 'Leader', value: (row) => placesOf(row, nodes).leader },
    { title: 'In sync', value: (row) => placesOf(row, nodes).inSync },
    { title: 'Lagging', value: (row) => placesOf(row, nodes).lagging || '–' },
  ];
  return (
    <Card
      title={condition ? CONDITION_WORDS[condition] : 'Partitions'}
      actions={condition && <a href={href('cluster')}>Show all partitions</a>}
    >
      <Loaded from={page}>
        {({ total, partitions }) => (
          <>
            <Table
              label="Partitions"
              rows={partitions}
              keyOf={(row) => `${row.streamId}/${row.topicId}/${row.partitionId}`}
              columns={columns}
              empty={<Empty title="No partitions" />}
            />
            {total > partitions.length && (
              <Notice>
                These are the first of {count(total)}. <code>galgo cluster partitions</code> lists them all.
              </Notice>
            )}
          </>
        )}
      </Loaded>
    </Card>
  );
}

function Status({ status, condition }: { status: ClusterStatus; condition: PartitionCondition | undefined }) {
  const { etcd, nodes, partitions } = status;
  const health = healthOf(status);
  const tileOf = (each: PartitionCondition) => {
    const number = count(partitions[each].count);
    const value = partitions[each].count > 0 ? <a href={href('cluster', each)}>{number}</a> : number;
    return [CONDITION_WORDS[each], value, `of ${count(status.partitionCount)} partitions`] as const;
  };
  const badge = <Badge tone={HEALTH_TONES[health]}>{health}</Badge>;
  return (
    <>
      {etcd.problem && <Notice tone="warn">{visible(etcd.problem)}</Notice>}
      {nodes.map(
        ({ id, problem }) =>
          problem && (
            <Notice key={id} tone="warn">
              {visible(problem)}
            </Notice>
          ),
      )}
      <Facts look="tiles" facts={[['Health', badge, status.name], ...PARTITION_CONDITIONS.map(tileOf)]} />
      <Card title="Nodes" note={`As ${nodes.find(({ id }) => id === status.selfId)?.name} sees them.`}>
        <Table label="Nodes" rows={nodes} keyOf={(row) => row.id} columns={NODE_COLUMNS} />
      </Card>
      <Partitions nodes={nodes} condition={condition} />
    </>
  );
}

export function ClusterPage({ shown }: { shown: string | undefined }) {
  const found = useResource('cluster', async () => ({
    status: await unless([404], call<ClusterStatus>('POST /inspect/cluster.status', {})),
  }));
  return (
    <Page title="Cluster" note="A partition takes sends while a majority of its copies are in sync.">
      <Loaded from={found}>
        {({ status }) =>
          status ? (
            <Status status={status} condition={PARTITION_CONDITIONS.find((each) => each === shown)} />
          ) : (
            <Card>
              <Empty icon="cluster" title="This broker stands alone">
                It keeps one copy of each message. Set <code>cluster.etcd</code> to make it a node of a
                cluster.
              </Empty>
            </Card>
          )
        }
      </Loaded>
    </Page>
  );
}
