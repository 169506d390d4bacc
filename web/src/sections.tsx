/** The dashboard's sections, by the first segment of their address. */

import type { VNode } from 'preact';
import { identifierIn } from './api/identifiers.js';
import type { Me } from './api/me.js';
import type { Query } from './lib/router.js';
import { Certificates } from './pages/access/certificates.js';
import { Tokens } from './pages/access/tokens.js';
import { UserPage } from './pages/access/user.js';
import { Users } from './pages/access/users.js';
import { Apps } from './pages/apps.js';
import { Clients } from './pages/clients.js';
import { ClusterPage } from './pages/cluster.js';
import { Connectors } from './pages/connectors.js';
import { AllGroups } from './pages/groups.js';
import { Overview } from './pages/overview/overview.js';
import { identifierAt } from './pages/streams/addresses.js';
import { StreamPage } from './pages/streams/stream.js';
import { Streams } from './pages/streams/streams.js';
import { TopicPage } from './pages/streams/topic.js';
import type { IconName } from './ui/icon.js';

interface Section {
  readonly name: IconName;
  readonly title: string;
  readonly needs?: readonly [right: Parameters<Me['can']>[0], flag: string];
  /** Takes the other segments. */
  page(segments: string[], query: Query): VNode;
}

const READ_SERVERS = ['readServers', 'read_servers'] as const;

function streamsPage([streamText, , topicText, tab = 'messages']: string[], query: Query): VNode {
  if (streamText === undefined) return <Streams />;
  const stream = identifierAt('stream', streamText, query);
  if (topicText === undefined) return <StreamPage key={JSON.stringify(stream)} stream={stream} />;
  const topic = identifierAt('topic', topicText, query);
  return <TopicPage key={JSON.stringify([stream, topic])} stream={stream} topic={topic} tab={tab} />;
}

export const SECTIONS: readonly Section[] = [
  { name: 'overview', title: 'Overview', needs: READ_SERVERS, page: () => <Overview /> },
  { name: 'streams', title: 'Streams', page: streamsPage },
  { name: 'groups', title: 'Groups', needs: READ_SERVERS, page: () => <AllGroups /> },
  {
    name: 'cluster',
    title: 'Cluster',
    needs: READ_SERVERS,
    page: ([shown]) => <ClusterPage shown={shown} />,
  },
  { name: 'connectors', title: 'Connectors', needs: READ_SERVERS, page: () => <Connectors /> },
  { name: 'apps', title: 'Applications', needs: READ_SERVERS, page: () => <Apps /> },
  { name: 'clients', title: 'Clients', needs: READ_SERVERS, page: () => <Clients /> },
  {
    name: 'users',
    title: 'Users',
    page: ([user]) => (user ? <UserPage key={user} user={identifierIn(user)} /> : <Users />),
  },
  { name: 'tokens', title: 'Tokens', page: () => <Tokens /> },
  {
    name: 'certificates',
    title: 'Certificates',
    needs: ['manageServers', 'manage_servers'],
    page: () => <Certificates />,
  },
];
