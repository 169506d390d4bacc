import { Right } from '../users/rights.js';
import { checkName, Limits, nextId, refuseOptions } from './checks.js';
import { describeStream, streamDetails, topicsIn } from './describe.js';
import { type Entries, exclusive, immediate } from './entry.js';
import { streamOf } from './lookup.js';
import { purge } from './topics.js';

export const streamCommands: Entries<
  'getStream' | 'getStreams' | 'createStream' | 'updateStream' | 'deleteStream' | 'purgeStream'
> = {
  getStream: immediate(Right.readStream, ({ view, command }) => {
    const stream = view.state.streams.get(command.stream);
    return stream && streamDetails(view, stream);
  }),

  getStreams: immediate(Right.readStream, ({ view, client: { namespace } }) =>
    view.state.streams
      .all()
      .filter(({ name }) => name === (namespace ?? name))
      .map((stream) => describeStream(view, stream)),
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
