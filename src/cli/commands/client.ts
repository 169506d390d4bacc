import type { Command } from 'commander';
import { listModeOption, subcommand, wholeNumber } from '../arguments.js';
import { CLIENT, showClient } from '../columns.js';
import { found } from '../failure.js';
import { action } from '../session.js';

export function define(parent: Command): void {
  subcommand(parent, 'list l', 'list the clients of the node that answers')
    .addOption(listModeOption())
    .action(action(async ({ call, output }) => output.list(await call('getClients', {}), CLIENT)));

  subcommand(parent, 'get g', 'show a client and its groups')
    .argument('<client>', "the client's id", wholeNumber(0))
    .action(
      action(async ({ call, output }, clientId: number) => {
        showClient(output, found(await call('getClient', { clientId }), `client ${clientId}`));
      }),
    );
}
