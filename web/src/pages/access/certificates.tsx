import { ApiError } from '../../api/http.js';
import { type Me, ROOT_ID, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { User } from '../../api/types.js';
import { time } from '../../lib/format.js';
import { shownName } from '../../lib/names.js';
import { useResource } from '../../lib/use-resource.js';
import { openDialog } from '../../ui/dialog.js';
import { Form, Input, Select, type Values } from '../../ui/form.js';
import { Card, Page } from '../../ui/layout.js';
import { requireAgreement } from '../../ui/question.js';
import { Copyable, SecretDialog } from '../../ui/secret.js';
import { Empty, Loaded } from '../../ui/states.js';

/** The names of those whom the broker lets this user issue a certificate for. */
async function loadHolders(me: Me): Promise<string[]> {
  await call('POST /manage/certificates.check', {});
  const users = me.can('manageUsers') ? await call<User[]>('GET /users') : [me];
  return users.filter(({ id }) => id !== ROOT_ID || id === me.id).map(({ username }) => username);
}

async function issue(values: Values): Promise<void> {
  const holder = { username: values('username'), namespace: values('namespace') || undefined };
  const { warnings } = await call<{ warnings: string[] }>('POST /manage/certificates.check', holder);
  await requireAgreement({
    title: 'This certificate would not work yet',
    verb: 'Issue anyway',
    consequences: warnings,
  });
  const issued = await call<{ serial: string; expiresAt: number; cert: string; key: string }>(
    'POST /manage/certificates.issue',
    { ...holder, days: Number(values('days')) },
  );
  openDialog(
    <SecretDialog title={`A certificate for ${shownName(holder.username)}`} secret="key">
      <Copyable label="Private key" text={issued.key} file="key.pem" />
      <Copyable label="Certificate" text={issued.cert} file="cert.pem" />
      <small>
        Serial {issued.serial}, valid until {time(issued.expiresAt, 16)}. Keep a copy of the certificate:{' '}
        <code>galgo certs revoke cert.pem</code> needs it.
      </small>
    </SecretDialog>,
  );
}

export function Certificates() {
  const me = useMe();
  const holders = useResource('holders', () => loadHolders(me), 0);
  const { error } = holders;
  return (
    <Page title="Certificates" note="A client certificate logs its holder in over TLS, without a password.">
      {error instanceof ApiError && error.code === 'feature_unavailable' ? (
        <Card>
          <Empty icon="certificates" title="The broker cannot issue certificates">
            {error.message}
          </Empty>
        </Card>
      ) : (
        <Card title="Issue a certificate">
          <Loaded from={holders}>
            {(names) => (
              <Form submit="Issue" onSubmit={issue}>
                <div class="pairs">
                  <Select
                    label="User"
                    name="username"
                    initial={me.username}
                    choices={names.map((name) => [name, name])}
                    hint={
                      me.can('manageUsers')
                        ? 'Its holder has the permissions of this user.'
                        : 'Other users need manage_users.'
                    }
                  />
                  <Input
                    label="Only for the stream"
                    name="namespace"
                    placeholder="Any"
                    hint="The name of the one stream that it may reach."
                  />
                  <Input
                    label="Days until it expires"
                    name="days"
                    type="number"
                    min={1}
                    max={3650}
                    defaultValue="365"
                    required
                  />
                </div>
              </Form>
            )}
          </Loaded>
        </Card>
      )}
    </Page>
  );
}
