import type { AppStatus } from '../../../src/apps/supervisor/messages.js';
import { useMe } from '../api/me.js';
import { call } from '../api/session.js';
import { size, time } from '../lib/format.js';
import { useResource } from '../lib/use-resource.js';
import { Destroy } from '../ui/dialog.js';
import { Card, Page } from '../ui/layout.js';
import { stateColumn } from '../ui/state-column.js';
import { Empty, Loaded } from '../ui/states.js';
import { numberColumn, Table } from '../ui/table.js';

const stop = ({ name, state }: AppStatus) =>
  (state === 'running' || state === 'restarting') && (
    <Destroy verb="Stop" kind="application" name={name} run={() => call('POST /manage/apps.stop', { name })}>
      It ends now, with its children, and is not restarted.
    </Destroy>
  );

export function Apps() {
  const me = useMe();
  const apps = useResource('apps', () => call<AppStatus[]>('POST /inspect/apps.list', {}));
  return (
    <Page title="Applications" note="WebAssembly modules that run inside the broker.">
      <Card>
        <Loaded from={apps}>
          {(rows) => (
            <Table<AppStatus>
              label="Applications"
              rows={rows}
              keyOf={(row) => row.name}
              columns={[
                { title: 'Application', value: (row) => row.name },
                stateColumn(
                  (row) => row.state,
                  (row) => row.reason ?? (row.slowed && `Slowed: ${row.slowed}`),
                ),
                { title: 'User', value: (row) => row.user },
                { title: 'Capabilities', value: (row) => row.capabilities.join(', ') || 'None' },
                numberColumn('Memory', (row) => row.memoryBytes, size),
                numberColumn('Restarts', (row) => row.restarts),
                numberColumn(
                  'Started',
                  (row) => row.startedAt,
                  (micros) => time(micros, 16),
                ),
                me.can('manageServers') && { title: 'Actions', show: stop },
              ]}
              empty={
                <Empty icon="apps" title="No applications">
                  <code>galgo app --help</code> says how to start one.
                </Empty>
              }
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
