import type { Client } from '../clients/client.js';
import { Right } from '../users/rights.js';
import type { View } from '../view.js';
import { checkName, Limits, nextId, refuseOptions } from './checks.js';
import { describeStream, streamDetails, topicsIn } from './describe.js';
import { describing, type Entries, exclusive } from './entry.js';
import { streamOf } from './lookup.js';
import { purge, topicsOfStream } from './topics.js';

function streamsSeenBy({ state }: View, { namespace }: Client) {
  return state.streams.all().filter(({ name }) => name === (namespace ?? name));
}

export const streamCommands: Entries<
  'getStream' | 'getStreams' | 'createStream' | 'updateStream' | 'deleteStream' | 'purgeStream'
> = {
  getStream: describing(Right.readStream, topicsOfStream, ({ view, command }) => {
    const stream = view.state.streams.get(command.stream);
    return stream && streamDetails(view, stream);
  }),

  getStreams: describing(
    Right.readStream,
    ({ view, client }) => streamsSeenBy(view, client).flatMap((stream) => topicsIn(view, stream)),
    ({ view, client }) => streamsSeenBy(view, client).map((stream) => describeStream(view, stream)),
  ),

  createStream: exclusive(Right.manageStream, async ({ view, command }, commit) => {
    const { streams } = view.state;
    refuseOptions('stream', command);
    checkName('stream', command.name, streams);
    const id = nextId(streams, Limits.streams, 'streams', 'tooManyStreams');
    await commit({ type: 'createStream', id, name: command.name, createdAt: view.now() });
    return streamDetails(view, streamOf(view, { stream: id }));
  }),

  updateStream: exclusive(Right.manageStream, async ({ view, command }, commit) => {
    const stream = streamOf(view, command);
    const { name = stream.name } = command;
    refuseOptions('stream', command);
    checkName('stream', name, view.state.streams, stream);
    await commit({ type: 'renameStream', streamId: stream.id, name });
  }),

  deleteStream: exclusive(Right.manageStream, ({ view, command }, commit) =>
    commit({ type: 'deleteStream', streamId: streamOf(view, command).id }),
  ),

  purgeStream: exclusive(Right.manageStream, ({ view, command }) =>
    purge(topicsIn(view, streamOf(view, command))),
  ),
};
