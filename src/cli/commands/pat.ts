import type { Command } from 'commander';
import { expiryMicros, listModeOption, name, subcommand } from '../arguments.js';
import { changeState, type State } from '../home.js';
import { asTime } from '../output.js';
import { action, type Session } from '../session.js';

function without(tokens: State['tokens'], address: string, tokenName: string): State['tokens'] {
  return tokens.filter((stored) => stored.address !== address || stored.name !== tokenName);
}

export function define(parent: Command): void {
  subcommand(parent, 'create c', 'create a token and print it, this once')
    .argument('<name>', "the token's name", name)
    .argument('[expiry...]', 'how long it lasts, such as 30days (default: for ever)')
    .option('-s, --store-token', 'keep it for --token-name, and do not print it')
    .action(
      action(
        async (
          { call, options, output, target }: Session<{ readonly storeToken?: boolean }>,
          tokenName: string,
          expiry: string[],
        ) => {
          const token = await call('createToken', {
            name: tokenName,
            expiry: expiryMicros(expiry.join(' ') || 'never'),
          });
          if (options.storeToken) {
            const address = target().name;
            changeState(({ tokens }) => ({
              tokens: [...without(tokens, address, tokenName), { address, name: tokenName, token }],
            }));
            output.done(`Created and stored token ${tokenName}.`, { name: tokenName });
          } else if (output.isJson) output.json({ name: tokenName, token });
          else output.line(token);
        },
      ),
    );

  subcommand(parent, 'list l', 'list your tokens')
    .addOption(listModeOption())
    .action(
      action(async ({ call, output }) =>
        output.list(await call('getTokens', {}), { name: 'Token', expiresAt: ['Expires', asTime] }),
      ),
    );

  subcommand(parent, 'delete d', 'revoke a token')
    .argument('<name>', "the token's name", name)
    .action(
      action(async ({ call, confirm, output, target }, tokenName: string) => {
        await confirm(`Revoke token ${tokenName}?`);
        await call('deleteToken', { name: tokenName });
        changeState(({ tokens }) => ({ tokens: without(tokens, target().name, tokenName) }));
        output.done(`Revoked token ${tokenName}.`);
      }),
    );
}
