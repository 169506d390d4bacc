import type { ThreadLoad } from '../../../../src/metrics/snapshot.js';
import { Card } from '../../ui/layout.js';
import { numberColumn, Table } from '../../ui/table.js';
import { acceptorAdvice } from './advice.js';
import type { Sample } from './history.js';
import { AdviceNotice, BUSY_COLUMN, LATELY } from './load.js';

export function Acceptors({ sample: { snapshot, lately } }: { sample: Sample }) {
  const rowOf = (load: ThreadLoad, name: string, serves: string) => ({
    ...load,
    name,
    serves,
    busy: lately.busy(load.thread),
  });
  const coordinator = snapshot.coordinator
    ? rowOf(snapshot.coordinator, 'Coordinator', 'HTTP, QUIC, logins, catalog')
    : undefined;
  const acceptors = snapshot.acceptors.map((load, index) =>
    coordinator
      ? rowOf(load, `Acceptor ${index + 1}`, 'TCP, WebSocket')
      : rowOf(load, 'Acceptor and coordinator', 'Every transport'),
  );
  return (
    <Card
      title="Load per acceptor"
      note={`${LATELY} Plain HTTP requests count as load, but not as connections.`}
    >
      <Table<(typeof acceptors)[number]>
        label="Acceptors"
        rows={coordinator ? [...acceptors, coordinator] : acceptors}
        keyOf={(row) => row.thread}
        columns={[
          { title: 'Thread', value: (row) => row.name },
          BUSY_COLUMN,
          { title: 'Serves', value: (row) => row.serves },
          numberColumn('Connections', (row) => row.connectionCount),
        ]}
      />
      <AdviceNotice advice={acceptorAdvice(acceptors, coordinator)} lately={lately} />
    </Card>
  );
}
