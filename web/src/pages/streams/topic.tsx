import type { Identifier } from '../../api/identifiers.js';
import { getStream, ifAllowed, topicPath } from '../../api/lookups.js';
import { type Me, useMe } from '../../api/me.js';
import { call } from '../../api/session.js';
import type { TopicDetails } from '../../api/types.js';
import { plural } from '../../lib/format.js';
import { href, query, withQuery } from '../../lib/router.js';
import { useStore } from '../../lib/store.js';
import { useResource } from '../../lib/use-resource.js';
import { openDialog } from '../../ui/dialog.js';
import { Button, Card, Page } from '../../ui/layout.js';
import { Loaded, Needs } from '../../ui/states.js';
import { TopicGroups } from '../groups.js';
import { MessageBrowser } from '../messages/browser.js';
import { streamHref } from './addresses.js';
import { Partitions } from './partitions.js';
import { isCompacted } from './settings.js';
import { PurgeAndDelete, summaryOf } from './stored.js';
import { CompactTopic, EditTopic, TopicSettings } from './topic-settings.js';

const TABS = { messages: 'Messages', partitions: 'Partitions', groups: 'Groups', settings: 'Settings' };

/** A user may be allowed to poll or send without being allowed to see the topic, or its stream. */
async function loadTopic(stream: Identifier, topic: Identifier) {
  const [parent, details] = await Promise.all([
    ifAllowed(getStream(stream)),
    ifAllowed(call<TopicDetails>(`GET ${topicPath(stream, topic)}`)),
  ]);
  // From here on ids are used where they are known, as a name may pass to another stream or topic.
  const known = { stream: parent?.id ?? stream, topic: details?.id ?? topic };
  return { ...known, streamName: parent?.name, details, path: topicPath(known.stream, known.topic) };
}
type Found = Awaited<ReturnType<typeof loadTopic>>;

function tabContent(me: Me, tab: string, { details, path, stream, topic }: Found) {
  const may = (right: Parameters<Me['can']>[0]) => me.might(right, stream, topic);
  if (tab === 'messages' || !Object.hasOwn(TABS, tab)) {
    return (
      <MessageBrowser
        key={path}
        path={path}
        partitions={details?.partitions}
        isCompacted={isCompacted(details)}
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
  if (tab === 'groups') return <TopicGroups path={path} stream={stream} topicId={details.id} />;
  if (tab === 'settings') return <TopicSettings topic={details} />;
  return <Partitions path={path} partitions={details.partitions} canManage={may('manageTopic')} />;
}

export function TopicPage({ stream, topic, tab }: { stream: Identifier; topic: Identifier; tab: string }) {
  const me = useMe();
  const found = useResource('topic', () => loadTopic(stream, topic));
  const { details, streamName, path = '' } = found.data ?? {};
  const parent = found.data?.stream ?? stream;
  const within = useStore(query);
  const actions = details && me.might('manageTopic', parent, details.id) && (
    <>
      <Button onClick={() => openDialog(<EditTopic topic={details} path={path} />)}>Edit</Button>
      {isCompacted(details) && (
        <Button onClick={() => openDialog(<CompactTopic stream={parent} topic={details} />)}>
          Compact now
        </Button>
      )}
      <PurgeAndDelete kind="topic" stored={details} path={path} parentHref={streamHref(parent)} />
    </>
  );
  return (
    <Page
      title={details?.name ?? `Topic ${topic}`}
      note={details && summaryOf(details, plural(details.partitions_count, 'partition'))}
      crumbs={[
        ['Streams', href('streams')],
        [streamName ?? `Stream ${stream}`, streamHref(parent)],
      ]}
      actions={actions}
    >
      <nav class="tabs" aria-label="Topic">
        {Object.entries(TABS).map(([name, title]) => (
          <a
            key={name}
            href={withQuery(href('streams', stream, 'topics', topic, name), within)}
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
