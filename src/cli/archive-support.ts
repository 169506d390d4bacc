/** What `galgo backup` and `galgo restore` share. */
import type { Command } from 'commander';
import { archiveLocation, parseLocation } from '../archive/stores/location.js';
import type { Patience } from '../archive/stores/object-store.js';
import type { Summary } from '../archive/summary.js';
import { Vault } from '../archive/vault.js';
import { printable } from '../base/printable.js';
import { loadConfig } from '../config/index.js';
import { loadKeys } from '../core/encryption-keys.js';
import { Keyring } from '../log/keyring.js';
import { CliError } from './failure.js';
import { optionsOf } from './global-options.js';
import { explainingInterrupt } from './interrupt.js';
import { asSize, counted, Output } from './output.js';
import { startProgress } from './progress.js';

const WAIT_MINUTES = 10;
const WARN_AGAIN_AFTER_MS = 60_000;

export function localBroker<Own>(command: Command) {
  const options = optionsOf<Own>(command);
  if (Object.keys(options).some((name) => name === 'context' || name.endsWith('ServerAddress'))) {
    const message = `${command.name()} works on files, not through a broker's address. Run it on the broker's machine.`;
    throw new CliError('usage', message);
  }
  const { config } = loadConfig({ path: options.config, env: process.env, cwd: process.cwd() });
  const keyring = new Keyring(loadKeys(config.encryption));
  const output = new Output(options);
  const warn = (message: string) => void process.stderr.write(`warning: ${printable(message)}\n`);
  let warnedAtMs = -Infinity;
  const patience: Patience = {
    waitMs: WAIT_MINUTES * 60_000,
    onWait(why) {
      if (performance.now() - warnedAtMs < WARN_AGAIN_AFTER_MS) return;
      warnedAtMs = performance.now();
      warn(`${why} Trying again for up to ${WAIT_MINUTES} minutes.`);
    },
  };
  return {
    options,
    config,
    keyring,
    output,
    warn,
    openVault: (location: string) =>
      Vault.open(parseLocation(location, config.values.archive, process.cwd()), keyring, patience),
    openArchive: () => Vault.open(archiveLocation(config), keyring, patience),
    /** Runs a copy under a progress bar. */
    async showing(copy: (onProgress: (fraction: number) => void) => Promise<Summary>): Promise<Summary> {
      const progress = startProgress(options);
      const explain = () => {
        progress.stop();
        warn(
          `The ${command.name()} was interrupted, and cannot be used as it is. Run the same command again to finish it.`,
        );
      };
      const work = () => copy((fraction) => progress.update(fraction, ''));
      return explainingInterrupt(explain, work).finally(progress.stop);
    },
  };
}

export function describe({ messages, partitions, bytes, messagesInArchive }: Summary): string {
  const rest = messagesInArchive > 0 ? `; ${messagesInArchive} of them stay in the archive` : '';
  return `${counted(messages, 'message')} of ${counted(partitions, 'partition')} (${asSize(bytes)}${rest})`;
}
