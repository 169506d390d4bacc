import type { ComponentChildren } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { unless } from '../../api/lookups.js';
import { ROOT_ID, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { ById, Flags, Permissions, StreamPermissions, UserDetails } from '../../api/types.js';
import { quoted, shownName } from '../../lib/names.js';
import { useUnsaved } from '../../lib/unsaved.js';
import { REFRESH_MS, reloadAll, useResource } from '../../lib/use-resource.js';
import { announce } from '../../ui/dialog.js';
import { Form, Input, Select } from '../../ui/form.js';
import { Button, Card } from '../../ui/layout.js';
import { requireAgreement } from '../../ui/question.js';
import { Notice } from '../../ui/states.js';
import { type Draft, grantTheSame, withEdits } from './permission-edits.js';

const TOPICS_REFRESH_MS = 10_000;

const ON_MESSAGES = { poll_messages: 'Read messages, store offsets', send_messages: 'Send messages' };
const ON_TOPICS = {
  read_topics: 'See and poll topics, use groups',
  manage_topics: 'Change topics, send to them',
  ...ON_MESSAGES,
};
const ON_TOPIC = {
  read_topic: 'See and poll it, use groups',
  manage_topic: 'Change it, send to it',
  ...ON_MESSAGES,
};
const ON_STREAM = {
  read_stream: 'See it, and read its topics',
  manage_stream: 'Change it, and its topics',
  ...ON_TOPICS,
};
const GLOBAL = {
  read_servers: 'See metrics and clients',
  manage_servers: 'Run administrative operations',
  read_users: 'See users',
  manage_users: 'Change users, so gain any right',
  read_streams: 'See and read streams',
  manage_streams: 'Change streams and topics',
  ...ON_TOPICS,
};

/** Without `onChange`, it is only shown. */
interface Edited<Value> {
  readonly value: Value;
  readonly onChange?: (value: Value) => void;
}

function Scope<Value extends Flags>(
  props: Edited<Value> & {
    title: string;
    flags: Record<string, string>;
    onRemove?: () => void;
    children?: ComponentChildren;
  },
) {
  const { title, value, onChange, onRemove } = props;
  return (
    <fieldset class="scope">
      <legend>{title}</legend>
      <div class="flags">
        {Object.entries(props.flags).map(([flag, meaning]) => (
          <label key={flag}>
            <input
              type="checkbox"
              checked={value[flag] === true}
              disabled={!onChange}
              onChange={({ currentTarget }) => onChange?.({ ...value, [flag]: currentTarget.checked })}
            />
            <span>
              {flag} <small class="detail">{meaning}</small>
            </span>
          </label>
        ))}
      </div>
      {props.children}
      {onRemove && (
        <Button look="danger" about={title} onClick={onRemove}>
          Remove
        </Button>
      )}
    </fieldset>
  );
}

/** The streams or topics that have flags of their own. Whoever may not list them goes by id. */
function Scopes(props: Edited<ById<StreamPermissions>> & { kind: 'Stream' | 'Topic'; listPath: string }) {
  const { kind, listPath, onChange } = props;
  const scopes = props.value ?? {};
  const [chosen, setChosen] = useState('');
  const ids = Object.keys(scopes);
  const found = useResource(
    listPath,
    async () => ({
      ids,
      listed: await unless([403, 404], call<{ id: number; name: string }[]>(`GET ${listPath}`)),
    }),
    // A user may have a thousand streams, each with its own list of topics.
    kind === 'Stream' ? REFRESH_MS : TOPICS_REFRESH_MS,
    ids.join(),
  ).data;
  const listed = found?.listed;
  // A list says nothing of what was granted after it was read.
  const isDeleted = (id: string) => listed && found.ids.includes(id);
  const names = new Map(listed?.map(({ id, name }) => [String(id), name]));
  const others = [...names].filter(([id]) => !(id in scopes));
  const canAdd = /^(0|[1-9]\d*)$/.test(chosen) && !(chosen in scopes);
  const add = () => {
    onChange?.({ ...scopes, [chosen]: {} });
    setChosen('');
  };
  const scope = ([id, flags]: [string, StreamPermissions]) => {
    const change = onChange && ((next: StreamPermissions) => onChange({ ...scopes, [id]: next }));
    const { [id]: _removed, ...rest } = scopes;
    return (
      <Scope
        key={id}
        title={`${kind} ${shownName(names.get(id) ?? (isDeleted(id) ? `${id} (deleted)` : id))}`}
        flags={kind === 'Stream' ? ON_STREAM : ON_TOPIC}
        value={flags}
        onChange={change}
        onRemove={onChange && (() => onChange(rest))}
      >
        {kind === 'Stream' && (
          <Scopes
            kind="Topic"
            listPath={`/streams/${id}/topics`}
            value={flags.topics ?? null}
            onChange={change && ((topics) => change({ ...flags, topics }))}
          />
        )}
      </Scope>
    );
  };
  const noun = kind.toLowerCase();
  return (
    <>
      {Object.entries(scopes).map(scope)}
      {onChange && (!listed || others.length > 0) && (
        <div class="row adder">
          {listed ? (
            <Select
              label={`Permissions for one ${noun}`}
              choices={[['', `Choose a ${noun}`], ...others]}
              value={chosen}
              onPick={setChosen}
            />
          ) : (
            <Input
              label={`Permissions for the ${noun} with id`}
              inputMode="numeric"
              value={chosen}
              onInput={({ currentTarget }) => setChosen(currentTarget.value)}
            />
          )}
          <Button icon="plus" about={`the ${noun}`} isIdle={!canAdd} onClick={add}>
            Add
          </Button>
        </div>
      )}
    </>
  );
}

const permissionsOf = (user: UserDetails) => user.permissions ?? { global: {}, streams: null };

export function PermissionsCard({ user }: { user: UserDetails }) {
  const [draft, setDraft] = useState<Draft & { isSaved?: boolean }>();
  // A saved draft stays until the user has been loaded again, or the old flags would flash back.
  useEffect(() => setDraft((old) => (old?.isSaved ? undefined : old)), [user]);
  const me = useMe();
  const canEdit = me.can('manageUsers') && user.id !== ROOT_ID;
  const stored = permissionsOf(user);
  const permissions = draft ? withEdits(stored, draft) : stored;
  const isUnsaved = canEdit && !draft?.isSaved && !grantTheSame(stored, permissions);
  useUnsaved(() =>
    isUnsaved ? `Your changes to the permissions of ${quoted(user.username)} are not saved.` : undefined,
  );
  const setter = <Key extends keyof Permissions>(key: Key) =>
    canEdit
      ? (value: Permissions[Key]) =>
          setDraft({ before: draft?.isSaved ? permissions : stored, after: { ...permissions, [key]: value } })
      : undefined;
  const save = async () => {
    await requireAgreement({
      title: 'Give up managing users?',
      verb: 'Give it up',
      consequences: [
        user.id === me.id &&
          !permissions.global.manage_users &&
          'Only another administrator can give you manage_users again.',
      ],
    });
    if (draft && !draft.isSaved) {
      const current = await call<UserDetails>(`GET /users/${user.id}`);
      await call(`PUT /users/${user.id}/permissions`, {
        permissions: withEdits(permissionsOf(current), draft),
        expected_permissions: current.permissions,
      });
      setDraft((old) => (old === draft ? { ...draft, isSaved: true } : old));
    }
    reloadAll();
    announce('Saved the permissions.');
  };
  const scopes = (
    <>
      <Scope title="Everywhere" flags={GLOBAL} value={permissions.global} onChange={setter('global')} />
      <Scopes kind="Stream" listPath="/streams" value={permissions.streams} onChange={setter('streams')} />
    </>
  );
  return (
    <Card
      title="Permissions"
      note={
        user.id === ROOT_ID
          ? 'Root always has them all.'
          : 'A permission holds for everything below its level.'
      }
    >
      {canEdit ? (
        <Form submit="Save permissions" onSubmit={save}>
          {scopes}
          {isUnsaved && <Notice tone="warn">Your changes are not saved yet.</Notice>}
        </Form>
      ) : (
        <div class="form">{scopes}</div>
      )}
    </Card>
  );
}
