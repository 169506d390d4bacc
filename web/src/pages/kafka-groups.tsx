import type { KafkaGroupLag } from '../../../src/protocol/kafka-groups.js';
import type { Identifier } from '../api/identifiers.js';
import { unless } from '../api/lookups.js';
import { call } from '../api/session.js';
import { shownName } from '../lib/names.js';
import { href } from '../lib/router.js';
import { useResource } from '../lib/use-resource.js';
import { Card } from '../ui/layout.js';
import { linkColumn, numberColumn, Table } from '../ui/table.js';

/** Nothing, unless there are some that the user may see. */
export function KafkaGroups({ of }: { of?: { stream: Identifier; topicId: number } }) {
  const { data } = useResource('kafka groups', async () => {
    const { inspect = [] } =
      (await unless([403], call<{ inspect: string[] }>('POST /inspect/system.operations', {}))) ?? {};
    return inspect.includes('kafka.groups') ? call<KafkaGroupLag[]>('POST /inspect/kafka.groups', {}) : [];
  });
  const rows = data?.filter(
    (row) =>
      of === undefined || ([row.streamId, row.stream].includes(of.stream) && row.topicId === of.topicId),
  );
  if (!rows?.length) return null;
  return (
    <Card title="Kafka's groups" note="Kafka's own tools reset and delete them.">
      <Table<KafkaGroupLag>
        label="Kafka's groups"
        rows={rows}
        keyOf={(row) => JSON.stringify([row.group, row.streamId, row.topicId])}
        columns={[
          { title: 'Group', value: (row) => row.group, show: (row) => shownName(row.group) },
          of === undefined &&
            linkColumn(
              'Topic',
              (row) => `${row.stream} / ${row.topic}`,
              (row) => href('streams', row.streamId, 'topics', row.topicId, 'groups'),
            ),
          { title: 'State', value: (row) => row.state },
          numberColumn('Members', (row) => row.memberCount),
          numberColumn('Lag', (row) => row.lag),
        ]}
      />
    </Card>
  );
}
