import { ifAllowed } from '../api/lookups.js';
import { call } from '../api/session.js';
import type { Client, User } from '../api/types.js';
import { useResource } from '../lib/use-resource.js';
import { Card, Page } from '../ui/layout.js';
import { Empty, Loaded } from '../ui/states.js';
import { numberColumn, Table } from '../ui/table.js';

async function loadClients() {
  const [clients, users] = await Promise.all([
    call<Client[]>('GET /clients'),
    ifAllowed(call<User[]>('GET /users')),
  ]);
  const names = new Map(users?.map(({ id, username }) => [id, username]));
  return clients
    .filter(({ transport }) => transport !== 'HTTP')
    .map((client) => ({
      ...client,
      user:
        client.user_id === null ? 'Not logged in' : (names.get(client.user_id) ?? `User ${client.user_id}`),
    }));
}

export function Clients() {
  const clients = useResource('clients', loadClients);
  return (
    <Page title="Clients" note="Connections over TCP, WebSocket and QUIC. In a cluster, those to this node.">
      <Card>
        <Loaded from={clients}>
          {(rows) => (
            <Table<(typeof rows)[number]>
              label="Clients"
              rows={rows}
              keyOf={(row) => row.client_id}
              columns={[
                { title: 'Address', value: (row) => row.address },
                { title: 'User', value: (row) => row.user },
                { title: 'Transport', value: (row) => row.transport },
                numberColumn('ID', (row) => row.client_id, String),
                numberColumn('Groups', (row) => row.consumer_groups_count),
              ]}
              empty={<Empty icon="clients" title="No client is connected" />}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
