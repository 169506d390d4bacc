import { Right } from '../users/rights.js';
import { checkName, Limits, nextId, refuseOptions } from './checks.js';
import { describeStream, streamDetails, topicsIn } from './describe.js';
import { type Entries, exclusive, immediate } from './entry.js';
import { streamOf } from './lookup.js';
import { purge } from './topics.js';

export const streamCommands: Entries<
  'getStream' | 'getStreams' | 'createStream' | 'updateStream' | 'deleteStream' | 'purgeStream'
> = {
  getStream: immediate(Right.readStream, ({ core, command }) => {
    const stream = core.state.streams.get(command.stream);
    return stream && streamDetails(core, stream);
  }),

  getStreams: immediate(Right.readStream, ({ core, client: { namespace } }) =>
    core.state.streams
      .all()
      .filter(({ name }) => name === (namespace ?? name))
      .map((stream) => describeStream(core, stream)),
  ),

  createStream: exclusive(Right.manageStream, async ({ core, command }, commit) => {
    const { streams } = core.state;
    refuseOptions('stream', command);
    checkName('stream', command.name, streams);
    const id = nextId(streams, Limits.streams, 'streams', 'tooManyStreams');
    await commit({ type: 'createStream', id, name: command.name, createdAt: core.now() });
    return streamDetails(core, streamOf(core, { stream: id }));
  }),

  updateStream: exclusive(Right.manageStream, async ({ core, command }, commit) => {
    const stream = streamOf(core, command);
    const { name = stream.name } = command;
    refuseOptions('stream', command);
    checkName('stream', name, core.state.streams, stream);
    await commit({ type: 'renameStream', streamId: stream.id, name });
  }),

  deleteStream: exclusive(Right.manageStream, ({ core, command }, commit) =>
    commit({ type: 'deleteStream', streamId: streamOf(core, command).id }),
  ),

  purgeStream: exclusive(Right.manageStream, ({ core, command }) =>
    purge(topicsIn(core, streamOf(core, command))),
  ),
};
