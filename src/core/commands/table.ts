import type { Command, CommandKind } from '../../protocol/commands.js';
import type { Client } from '../clients/client.js';
import { rpcCommands } from '../rpc/commands.js';
import type { Call } from '../service.js';
import { authorize } from './access.js';
import type { Core } from './core.js';
import { type Entries, type Entry, toBrokerError } from './entry.js';
import { fetch } from './fetch.js';
import { groupCommands } from './groups.js';
import { identifyCommands } from './identify.js';
import { loginCommands } from './logins.js';
import { offsetCommands } from './offsets.js';
import { operationCommands } from './operations.js';
import { partitionCommands } from './partitions.js';
import { passwordResetCommands } from './password-reset.js';
import { poll } from './poll.js';
import { send } from './send.js';
import { streamCommands } from './streams.js';
import { systemCommands } from './system.js';
import { topicCommands } from './topics.js';
import { userCommands } from './users.js';

/** Every command of every transport: who may run it, and what it does. */
export const commandTable: Entries<CommandKind> = {
  ...systemCommands,
  ...loginCommands,
  ...userCommands,
  ...passwordResetCommands,
  ...identifyCommands,
  ...streamCommands,
  ...topicCommands,
  ...partitionCommands,
  ...groupCommands,
  ...offsetCommands,
  ...rpcCommands,
  ...operationCommands,
  send,
  poll,
  fetch,
};

/** See `ServiceClient.run`. */
export function runCommand(core: Core, client: Client, command: Command, call: Call<unknown>): boolean {
  const entry = commandTable[command.kind] as Entry<CommandKind>;
  client.silentMs = 0;
  try {
    authorize(core.state, client, command, entry.access);
    entry.start(core, client, command, call);
    return entry.blocks;
  } catch (error) {
    call.fail(toBrokerError(core, error));
    return false;
  }
}
