import { setMaxListeners } from 'node:events';
import { BrokerError } from '../../protocol/errors.js';
import { declaredCall } from '../commands/declared-calls.js';
import type { Fetched, FetchRequest } from '../commands/message-calls.js';
import type { Connection } from '../connection/connection.js';
import type { Leaders } from './leaders.js';

export interface Gathered extends Fetched {
  /** Why a node gave no answer. What the others gave still counts. */
  readonly failure?: unknown;
}

/** For each connection, the home whose memberships it may use, or is about to. */
const attachments = new WeakMap<Connection, { readonly home: Connection; isAttached: boolean }>();

function isAttached(connection: Connection, home: Connection): boolean {
  const known = attachments.get(connection);
  if (known?.home === home) return known.isAttached;
  const session = home.session?.session;
  if (session === undefined) return false;
  const attachment = { home, isAttached: false };
  attachments.set(connection, attachment);
  connection.run(declaredCall('attachSession', { session })).then(
    () => {
      attachment.isAttached = true;
    },
    // Its home goes on forwarding.
    () => {},
  );
  return false;
}

/** A leader may hear of a group's new deal after the member's home, so only the home can tell that a partition is lost. */
function withDoubt({ polled, failed }: Fetched): Fetched {
  const doubt = (error: BrokerError) =>
    error.code === 'partitionNotOwned' ? new BrokerError('notLeader', error.message) : error;
  return { polled, failed: failed.map(({ partitionId, error }) => ({ partitionId, error: doubt(error) })) };
}

/** One fetch, of each partition from its leader. The first node to answer ends the others' waits. */
export async function fetchFromLeaders(
  leaders: Leaders,
  home: Connection,
  request: FetchRequest & { readonly maxBytes: number; readonly stopWaiting: AbortSignal },
  signal: AbortSignal,
): Promise<Gathered> {
  const shares = leaders.split(
    request.partitions,
    home,
    // Several nodes would each commit a whole count.
    (direct) => !request.autoCommit && (request.group === undefined || isAttached(direct, home)),
  );
  const maxBytes = Math.ceil(request.maxBytes / shares.size);
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  // With a reason, as making the default one costs more than a small fetch.
  const stopAll = () => stop.abort('answered');
  if (request.stopWaiting.aborted) stopAll();
  request.stopWaiting.addEventListener('abort', stopAll);
  const outcomes = await Promise.allSettled(
    [...shares].map(([connection, partitions]) =>
      connection
        .fetch({ ...request, partitions, maxBytes, stopWaiting: stop.signal }, { signal })
        .then((fetched) => (connection === home ? fetched : withDoubt(fetched)))
        .finally(stopAll),
    ),
  );
  request.stopWaiting.removeEventListener('abort', stopAll);
  const answers = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  return {
    polled: answers.flatMap(({ polled }) => polled),
    failed: answers.flatMap(({ failed }) => failed),
    failure: outcomes.find((outcome) => outcome.status === 'rejected')?.reason,
  };
}
