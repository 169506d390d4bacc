import { printable } from '../base/printable.js';
import { CliError } from './failure.js';

/** Questions go to standard error, which leaves standard output to the result. */
const TERMINAL = { output: process.stderr };

const canAsk = () => process.stdin.isTTY === true && process.stderr.isTTY === true;

function cancel(): never {
  throw new CliError('interrupted', 'Cancelled; nothing was changed.');
}

/** Asks only a person: a script has said what it wants. */
export async function confirm(question: string, { yes }: { readonly yes?: boolean }): Promise<void> {
  if (yes || !canAsk()) return;
  const { default: ask } = await import('@inquirer/confirm');
  if (!(await ask({ message: printable(question), default: false }, TERMINAL).catch(cancel))) cancel();
}

/** `otherwise` says how to give the password where there is no terminal to ask on. */
export async function askPassword(label: string, otherwise: string): Promise<string> {
  if (!canAsk()) throw new CliError('usage', `${label} is needed: ${otherwise}.`);
  const { default: ask } = await import('@inquirer/password');
  return ask({ message: `${printable(label)}:` }, TERMINAL).catch(cancel);
}
