import { DAY_MS } from '../../../../src/config/quantities.js';
import { brokerNowMs, path } from '../../api/http.js';
import { call } from '../../api/session.js';
import { time } from '../../lib/format.js';
import { newName } from '../../lib/names.js';
import { useResource } from '../../lib/use-resource.js';
import { Destroy, FormDialog, openDialog } from '../../ui/dialog.js';
import { Input, type Values } from '../../ui/form.js';
import { Button, Card, Page } from '../../ui/layout.js';
import { Copyable, SecretDialog } from '../../ui/secret.js';
import { stateColumn } from '../../ui/state-column.js';
import { Empty, Loaded } from '../../ui/states.js';
import { Table } from '../../ui/table.js';

interface Token {
  readonly name: string;
  readonly expiry_at: number | bigint | null;
}

const stateOf = ({ expiry_at }: Token) =>
  expiry_at !== null && expiry_at <= brokerNowMs() * 1000 ? 'expired' : 'active';

function NewToken() {
  const create = async (values: Values) => {
    const expiry = values('days') ? Number(values('days')) * DAY_MS * 1000 : undefined;
    const { token } = await call<{ token: string }>('POST /personal-access-tokens', {
      name: newName(values('name')),
      expiry,
    });
    return (
      <SecretDialog title="Your new token" secret="token">
        <Copyable label="Token" text={token} />
      </SecretDialog>
    );
  };
  return (
    <FormDialog title="New token" submit="Create" onSubmit={create}>
      <Input label="Name" name="name" required />
      <Input
        label="Days until it expires"
        name="days"
        type="number"
        min={1}
        max={36_500}
        defaultValue="90"
        hint="Leave it empty for never."
      />
    </FormDialog>
  );
}

const remove = ({ name }: Token) => (
  <Destroy
    verb="Delete"
    kind="token"
    name={name}
    run={() => call(path`DELETE /personal-access-tokens/${name}`)}
  >
    Whatever logged in with it is logged out.
  </Destroy>
);

export function Tokens() {
  const tokens = useResource('tokens', () => call<Token[]>('GET /personal-access-tokens'));
  return (
    <Page
      title="Tokens"
      note="A personal access token logs a program in as you, with all your permissions."
      actions={
        <Button look="primary" icon="plus" onClick={() => openDialog(<NewToken />)}>
          New token
        </Button>
      }
    >
      <Card>
        <Loaded from={tokens}>
          {(rows) => (
            <Table
              label="Tokens"
              rows={rows}
              keyOf={(row) => row.name}
              columns={[
                { title: 'Name', value: (row) => row.name },
                stateColumn(stateOf),
                {
                  title: 'Expires',
                  value: (row) => (row.expiry_at === null ? 'Never' : time(row.expiry_at, 16)),
                },
                { title: 'Actions', show: remove },
              ]}
              empty={<Empty icon="tokens" title="You have no tokens" />}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
