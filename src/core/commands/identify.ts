/** Tells a caller that has only text whether its digits are an id, a name, or both. */
import type { Commands } from '../../protocol/commands.js';
import type { Identifier } from '../../protocol/records.js';
import type { Created } from '../catalog/changes.js';
import type { CatalogState } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import { Right } from '../users/rights.js';
import { userOf } from './access.js';
import { type Entries, immediate } from './entry.js';

/** What the client has no right to counts as missing, so that names cannot be probed. */
function findReachable(
  state: CatalogState,
  client: Client,
  { what, within }: Commands['identify'],
  identifier: Identifier,
): Created | undefined {
  const caller = userOf(client);
  const { rights } = caller;
  if (what === 'user') {
    const user = client.namespace === undefined ? state.users.get(identifier) : undefined;
    return user === caller || rights.has(Right.readUsers) ? user : undefined;
  }
  const [inStream = identifier, inTopic = identifier] = within;
  const stream = state.streams.get(inStream);
  if (stream === undefined || stream.name !== (client.namespace ?? stream.name)) return undefined;
  if (what === 'stream') return rights.reaches(stream.id) ? stream : undefined;
  const topic = stream.topics.get(inTopic);
  if (topic === undefined || !rights.reaches(stream.id, topic.id)) return undefined;
  if (what === 'topic') return topic;
  return rights.has(Right.pollMessages, stream.id, topic.id) ? topic.groups.get(identifier) : undefined;
}

export const identifyCommands: Entries<'identify'> = {
  identify: immediate('anyUser', ({ view, client, command }) => ({
    nameOfId: findReachable(view.state, client, command, Number(command.text))?.name,
    idOfName: findReachable(view.state, client, command, command.text)?.id,
  })),
};
