import type { ConnectorStatus } from '../../../src/connectors/status.js';
import { call } from '../api/session.js';
import { count } from '../lib/format.js';
import { shownName } from '../lib/names.js';
import { useResource } from '../lib/use-resource.js';
import { Card, Page } from '../ui/layout.js';
import { stateColumn } from '../ui/state-column.js';
import { Empty, Loaded } from '../ui/states.js';
import { type Column, numberColumn, Table } from '../ui/table.js';

const COLUMNS: Column<ConnectorStatus>[] = [
  {
    title: 'Connector',
    value: (row) => row.name,
    show: (row) => (
      <>
        {shownName(row.name)}
        <small class="detail">{`${row.plugin} ${row.kind} · ${row.runner}`}</small>
      </>
    ),
  },
  stateColumn(
    (row) => row.state,
    (row) => [row.error, row.notice].filter(Boolean).join(' '),
  ),
  { title: 'Topic', value: (row) => `${row.stream} / ${row.topic}` },
  {
    ...numberColumn('Lag', (row) => row.lag ?? undefined),
    show: (row) => (row.lag === null ? '–' : `${count(row.lag)} ${row.lagUnit}`),
  },
  numberColumn('Delivered', (row) => row.delivered),
  numberColumn('Filtered', (row) => row.filtered),
  numberColumn('Dead letters', (row) => row.deadLettered),
  numberColumn('Retries', (row) => row.retries),
];

export function Connectors() {
  const status = useResource('connectors', () =>
    call<{ connectors: ConnectorStatus[] }>('POST /inspect/connectors.status', {}),
  );
  return (
    <Page title="Connectors" note="Sources feed topics, and sinks carry their messages elsewhere.">
      <Card>
        <Loaded from={status}>
          {({ connectors }) => (
            <Table
              label="Connectors"
              rows={connectors}
              keyOf={(row) => JSON.stringify([row.name, row.runner])}
              columns={COLUMNS}
              empty={
                <Empty icon="connectors" title="No connector is running">
                  Start some with <code>galgo connectors run FILE</code>.
                </Empty>
              }
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
