/** What is shown of the records that more than one command prints. The keys are those of `--json`. */
import type { ConnectedClient, ConnectedClientDetails, Topic } from '../protocol/records.js';
import { asDuration, asSize, asTime, type Columns, type Output } from './output.js';

export const CONTENTS = {
  messageCount: 'Messages',
  sizeBytes: ['Size', asSize],
  createdAt: ['Created', asTime],
} as const;

export const TOPIC: Columns<Topic> = {
  id: 'Id',
  name: 'Topic',
  partitionCount: 'Partitions',
  messageExpiry: ['Expiry', asDuration],
  maxSizeBytes: ['Max size', asSize],
  compression: 'Compression',
  ...CONTENTS,
};

export const CLIENT: Columns<ConnectedClient> = {
  id: 'Client',
  userId: 'User',
  transport: 'Transport',
  address: 'Address',
  groupCount: 'Groups',
};

export function showClient(output: Output, client: ConnectedClientDetails): void {
  output.details(client, CLIENT, [
    'groups',
    client.groups,
    { streamId: 'Stream', topicId: 'Topic', groupId: 'Group' },
  ]);
}
