import type { Command } from 'commander';
import { messageOf } from '../../base/errors.js';
import { printableLines } from '../../base/printable.js';
import { type Config, loadConfig } from '../../config/index.js';
import { loadKeys } from '../../core/encryption-keys.js';
import type { Finding } from '../../log/fsck/findings.js';
import { fsck } from '../../log/fsck/fsck.js';
import { Keyring } from '../../log/keyring.js';
import { ExitCode } from '../failure.js';
import { optionsOf } from '../global-options.js';
import { asSize, counted, Output } from '../output.js';

function verdictOn(findings: readonly Finding[]): string {
  const count = (wanted: Finding['state']) => findings.filter(({ state }) => state === wanted).length;
  const left = count('damaged') > 0 ? `${counted(count('damaged'), 'place')} damaged.` : 'No damage.';
  return count('repaired') > 0 ? `${counted(count('repaired'), 'repair')} made. ${left}` : left;
}

/** The checksums need no key, so settings or a key file that cannot be read must not stop the check. */
function keysIfAny(load: () => Config): readonly Uint8Array[] {
  try {
    return loadKeys(load().encryption);
  } catch (error) {
    process.stderr.write(
      printableLines(`Encrypted records are checked without a key. ${messageOf(error)}\n`),
    );
    return [];
  }
}

async function check(directory: string | undefined, command: Command): Promise<void> {
  const options = optionsOf<{ repair?: boolean }>(command);
  const output = new Output(options);
  const load = () => loadConfig({ path: options.config, env: process.env, cwd: process.cwd() }).config;
  const path = directory ?? load().system.path;
  const keyring = new Keyring(keysIfAny(load));
  const findings: Finding[] = [];
  const totals = await fsck(path, {
    repair: options.repair === true,
    keyring,
    onFinding(finding) {
      findings.push(finding);
      if (!output.isJson)
        output.line(`${finding.state}: ${finding.file}: ${finding.problem} ${finding.remedy}`);
    },
  });
  if (findings.some(({ state }) => state === 'damaged')) process.exitCode = ExitCode.failed;
  const { partitions, segments, messages, bytes } = totals;
  const places = `${counted(segments, 'segment')} of ${counted(partitions, 'partition')}`;
  output.done(`${counted(messages, 'good message')} in ${places}, ${asSize(bytes)}. ${verdictOn(findings)}`, {
    ...totals,
    findings,
  });
}

export function define(command: Command): void {
  command
    .argument('[directory]', "the data directory (default: the local broker's)")
    .option('--repair', 'rebuild indexes and set damaged bytes aside')
    .addHelpText('after', '\nThe exit code is 1 while damage remains.')
    .action((directory: string | undefined) => check(directory, command));
}
