import { getStream, ifAllowed, topicPath } from '../../api/lookups.js';
import { type Me, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { TopicDetails } from '../../api/types.js';
import { plural } from '../../lib/format.js';
import { href } from '../../lib/router.js';
import { useResource } from '../../lib/use-resource.js';
import { openDialog } from '../../ui/dialog.js';
import { Button, Card, Page } from '../../ui/layout.js';
import { Loaded, Needs } from '../../ui/states.js';
import { TopicGroups } from '../groups.js';
import { MessageBrowser } from '../messages/browser.js';
import { Partitions } from './partitions.js';
import { PurgeAndDelete, summaryOf } from './stored.js';
import { EditTopic, TopicSettings } from './topic-settings.js';

const TABS = { messages: 'Messages', partitions: 'Partitions', groups: 'Groups', settings: 'Settings' };

/** A user may be allowed to poll or send without being allowed to see the topic, or its stream. */
async function loadTopic(stream: string, topic: string) {
  const [parent, details] = await Promise.all([
    ifAllowed(getStream(stream)),
    ifAllowed(call<TopicDetails>(`GET ${topicPath(stream, topic)}`)),
  ]);
  const streamId = parent?.id ?? Number(stream);
  const topicId = details?.id ?? Number(topic);
  return {
    streamName: parent?.name,
    streamId,
    topicId,
    details,
    path: topicPath(stream, details?.id ?? topic),
  };
}
type Found = Awaited<ReturnType<typeof loadTopic>>;

function tabContent(me: Me, tab: string, { details, path, streamId, topicId }: Found) {
  // Permissions go by id. Where only a name is known, the broker is left to refuse.
  const may = (right: Parameters<Me['can']>[0]) =>
    Number.isNaN(streamId + topicId) || me.can(right, streamId, topicId);
  if (tab === 'messages' || !Object.hasOwn(TABS, tab)) {
    return (
      <MessageBrowser
        path={path}
        partitions={details?.partitions}
        canPoll={may('pollMessages')}
        canSend={may('sendMessages')}
      />
    );
  }
  if (!details) {
    return (
      <Card>
        <Needs flag="read_topics" />
      </Card>
    );
  }
  if (tab === 'groups') return <TopicGroups path={path} streamId={streamId} topicId={topicId} />;
  if (tab === 'settings') return <TopicSettings topic={details} />;
  return <Partitions path={path} partitions={details.partitions} canManage={may('manageTopic')} />;
}

export function TopicPage({ stream, topic, tab }: { stream: string; topic: string; tab: string }) {
  const me = useMe();
  const found = useResource('topic', () => loadTopic(stream, topic));
  const { details, streamName, streamId, path = '' } = found.data ?? {};
  const actions = details && me.can('manageTopic', streamId, details.id) && (
    <>
      <Button onClick={() => openDialog(<EditTopic topic={details} path={path} />)}>Edit</Button>
      <PurgeAndDelete kind="topic" name={details.name} path={path} parentHref={href('streams', stream)} />
    </>
  );
  return (
    <Page
      title={details?.name ?? `Topic ${topic}`}
      note={details && summaryOf(details, plural(details.partitions_count, 'partition'))}
      crumbs={[
        ['Streams', href('streams')],
        [streamName ?? `Stream ${stream}`, href('streams', stream)],
      ]}
      actions={actions}
    >
      <nav class="tabs" aria-label="Topic">
        {Object.entries(TABS).map(([name, title]) => (
          <a
            key={name}
            href={href('streams', stream, 'topics', topic, name)}
            aria-current={name === tab ? 'page' : undefined}
          >
            {title}
          </a>
        ))}
      </nav>
      <Loaded from={found}>{(data) => tabContent(me, tab, data)}</Loaded>
    </Page>
  );
}
