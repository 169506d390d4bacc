import type { CommandKind } from '../../protocol/commands.js';
import { rpcCommands } from '../rpc/commands.js';
import type { Switchboard } from '../rpc/switchboard.js';
import type { Entries } from './entry.js';
import { groupCommands } from './groups.js';
import { identifyCommands } from './identify.js';
import { type Authenticator, loginCommands } from './logins.js';
import { messageCommands } from './message-table.js';
import { type Operations, operationCommands } from './operations.js';
import { partitionCommands } from './partitions.js';
import { passwordResetCommands } from './password-reset.js';
import { routeCommands } from './routes.js';
import { streamCommands } from './streams.js';
import { type About, systemCommands } from './system.js';
import { topicCommands } from './topics.js';
import { userCommands } from './users.js';

export interface TableParts {
  readonly about: About;
  readonly authenticator: Authenticator;
  readonly switchboard: Switchboard;
  readonly operations: Operations;
}

/** Every command of every transport: who may run it, and what it does. */
export function commandTable({
  about,
  authenticator,
  switchboard,
  operations,
}: TableParts): Entries<CommandKind> {
  return {
    ...systemCommands(about),
    ...routeCommands(about),
    ...loginCommands(authenticator),
    ...userCommands(authenticator),
    ...passwordResetCommands(authenticator),
    ...identifyCommands,
    ...streamCommands,
    ...topicCommands,
    ...partitionCommands,
    ...groupCommands,
    ...rpcCommands(switchboard),
    ...operationCommands(operations),
    ...messageCommands,
  };
}
