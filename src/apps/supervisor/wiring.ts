/** Joins the ends that give the same URI and schema id, in whatever order they come and go. */
import { KiB } from '../../config/quantities.js';
import { AppError, chosen, idOf } from '../abi.js';
import { ChannelState } from '../channel-ring.js';
import { grantChannel, type SharedChannel } from './channels.js';
import { checkUri, namesOf } from './directory.js';
import { RequestClient, RequestServer } from './requests.js';
import type { Calls } from './run.js';

const CAPACITY_BYTES = 256 * KiB;

export interface Wire {
  readonly schema: string;
  /** Between publishers and subscribers. Without one, the wire is for requests. */
  readonly channel: SharedChannel | undefined;
  /** In the order of their next turns. */
  readonly servers: RequestServer[];
  endCount: number;
}

async function askInTurn({ servers }: Wire, uri: string, payload: Uint8Array, signal: AbortSignal) {
  const server = servers.shift();
  if (server === undefined) throw new AppError('notFound', `${uri} has no server.`);
  servers.push(server);
  return server.ask(payload, signal);
}

export const wiringCalls: Calls<'wire'> = {
  wire(run, uri, schemaId, roleIndex) {
    const role = chosen(['publisher', 'subscriber', 'client', 'server'] as const, roleIndex, 'A role');
    const schema = idOf(schemaId, 'A schema id');
    const needsChannel = role === 'publisher' || role === 'subscriber';
    const { wires } = namesOf(run);
    const known = wires.get(checkUri(uri));
    if (known && (known.schema !== schema || (known.channel !== undefined) !== needsChannel)) {
      const use = known.channel ? 'publishing' : 'requests';
      throw new AppError('mismatch', `${uri} is wired for ${use}, with the schema ${known.schema}.`);
    }
    if (known?.channel?.ring.state === ChannelState.deleted)
      throw new AppError('closed', `${uri} was deleted.`);
    const wire = known ?? {
      schema,
      channel: needsChannel ? run.app.supervisor.channels.create(CAPACITY_BYTES, false) : undefined,
      servers: [],
      endCount: 0,
    };
    wires.set(uri, wire);
    wire.endCount += 1;
    const leave = () => {
      if (--wire.endCount === 0) wires.delete(uri);
    };
    if (wire.channel) return grantChannel(run, wire.channel, role === 'subscriber', leave);
    if (role === 'client') {
      return run.handles.add(
        new RequestClient((payload, signal) => askInTurn(wire, uri, payload, signal), leave),
      );
    }
    const server = new RequestServer();
    wire.servers.push(server);
    server.onClose = () => {
      wire.servers.splice(wire.servers.indexOf(server), 1);
      leave();
    };
    return run.handles.add(server);
  },
};
