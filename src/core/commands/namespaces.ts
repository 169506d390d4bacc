/** A namespace is the one stream that a client certificate is tied to. It only ever takes rights away. */
import type { Command, CommandKind, InStream } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { CatalogState } from '../catalog/state.js';
import { streamToCompact } from './compact.js';

/** Tokens are not among these, as one would carry its user's rights out of the namespace. */
const HARMLESS: ReadonlySet<CommandKind> = new Set([
  'getMe',
  'getCluster',
  'watchCluster',
  'getConsumerRoute',
  'attachSession',
  'describeOptions',
  'logout',
  'getStreams',
  'identify',
  // These name a replier that the connection opened itself.
  'takeRequests',
  'reply',
  'closeReplier',
]);

function isInside(state: CatalogState, command: Command, namespace: string): boolean {
  if (command.kind === 'createStream') return command.name === namespace;
  if (command.kind === 'updateStream' && command.name !== namespace) return false;
  const stream = command.kind === 'manage' ? streamToCompact(command) : (command as Partial<InStream>).stream;
  if (stream === undefined) return HARMLESS.has(command.kind);
  return (state.streams.get(stream)?.name ?? stream) === namespace;
}

export function confine(state: CatalogState, command: Command, namespace: string): void {
  if (isInside(state, command, namespace)) return;
  const message = `This certificate is tied to the stream ${JSON.stringify(namespace)}, and ${command.kind} reaches beyond it.`;
  throw new BrokerError('unauthorized', message);
}
