import type { Command, InTopic } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { CatalogState, UserEntry } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import { Right } from '../users/rights.js';
import { confine } from './namespaces.js';

/** Who may run a command. A right counts if it is held globally, or on the stream or topic named. */
export type Access = 'anyone' | 'anyUser' | Right | { readonly selfOr: Right };

export function userOf(client: Client): UserEntry {
  if (client.user === undefined) throw new BrokerError('unauthenticated', 'Log in first.');
  return client.user;
}

/** Something missing is refused like something forbidden, so that names cannot be probed. */
export function authorize(state: CatalogState, client: Client, command: Command, access: Access): void {
  if (access === 'anyone') return;
  const user = userOf(client);
  if (client.namespace !== undefined) confine(state, command, client.namespace);
  if (access === 'anyUser') return;
  const right = typeof access === 'number' ? access : access.selfOr;
  if (user.rights.has(right)) return;
  if (typeof access === 'number') {
    const names = command as Partial<InTopic>;
    const stream = names.stream === undefined ? undefined : state.streams.get(names.stream);
    const topic = names.topic === undefined ? undefined : stream?.topics.get(names.topic);
    if (user.rights.has(right, stream?.id, topic?.id)) return;
  } else if ('user' in command && state.users.get(command.user) === user) {
    return;
  }
  throw refusal(user, command, right);
}

function refusal(user: UserEntry, command: Command, right: Right): BrokerError {
  const [name] = Object.entries(Right).find(([, bit]) => bit === right) ?? [];
  const message = `User ${JSON.stringify(user.name)} lacks the ${name} permission, which ${command.kind} needs.`;
  return new BrokerError('unauthorized', message);
}
