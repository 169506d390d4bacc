/** The way in for a user who may not list streams: what its permissions name, and any topic by name. */
import { type Identifier, identifierIn } from '../../api/identifiers.js';
import { topicPath, unless } from '../../api/lookups.js';
import { type Me, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import { go } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { Form, Input, Select, type Values } from '../../ui/form.js';
import { Card } from '../../ui/layout.js';
import { Loaded, Needs } from '../../ui/states.js';
import { linkColumn, Table } from '../../ui/table.js';
import { streamHref } from './addresses.js';

/** Undefined if it has been deleted. */
async function grant(kind: string, id: string, path: string, isReadable: boolean) {
  const found = isReadable ? await unless([403, 404], call<{ name: string }>(`GET ${path}`)) : { name: id };
  return found && { kind, name: found.name, href: `#${path}` };
}

async function loadGrants(me: Me) {
  const grants = Object.entries(me.permissions?.streams ?? {}).flatMap(([stream, { topics, ...flags }]) => [
    Object.values(flags).includes(true) &&
      grant('Stream', `Stream ${stream}`, `/streams/${stream}`, me.can('readStream', Number(stream))),
    ...Object.keys(topics ?? {}).map((topic) => {
      const isReadable = me.can('readTopic', Number(stream), Number(topic));
      return grant(
        'Topic',
        `Topic ${topic} of stream ${stream}`,
        topicPath(Number(stream), Number(topic)),
        isReadable,
      );
    }),
  ]);
  return (await Promise.all(grants)).filter((each) => !!each);
}

export function OpenTopic({ stream }: { stream?: Identifier }) {
  const open = async (values: Values) => {
    const given = (kind: string) => {
      const identifier = identifierIn(values(kind), values('by') === 'name');
      if (values('by') === 'id' && typeof identifier === 'string')
        throw new Error(`The ${kind}'s id must be a whole number.`);
      return identifier;
    };
    go(streamHref(stream ?? given('stream'), given('topic')));
  };
  return (
    <Card title="Open a topic" note="You may be allowed to use topics that you cannot list.">
      <Form submit="Open" onSubmit={open}>
        <div class="row">
          {stream === undefined && <Input label="Stream" name="stream" required />}
          <Input label="Topic" name="topic" required />
          <Select label="Find by" name="by" choices={Object.entries({ name: 'Name', id: 'ID' })} />
        </div>
      </Form>
    </Card>
  );
}

export function Granted() {
  const me = useMe();
  const grants = useResource(JSON.stringify(me.permissions), () => loadGrants(me), 0);
  return (
    <>
      <Card title="Named in your permissions">
        <Loaded from={grants}>
          {(rows) => (
            <Table<(typeof rows)[number]>
              label="Streams and topics"
              rows={rows}
              keyOf={(row) => row.href}
              columns={[
                linkColumn(
                  'Name',
                  (row) => row.name,
                  (row) => row.href,
                ),
                { title: 'Kind', value: (row) => row.kind },
              ]}
              empty={<Needs flag="read_streams">Without it, streams are not listed.</Needs>}
            />
          )}
        </Loaded>
      </Card>
      <OpenTopic />
    </>
  );
}
