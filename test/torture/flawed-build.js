import assert from 'node:assert';
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const REPLICATION = 'dist/shards/worker/replication';
const UNFENCED = 'test/torture/unfenced-replica.js';

/** Only a leader that is deposed while it runs needs either safeguard. */
export const DEPOSING_FAULTS = { kinds: ['cut from all', 'cut from the nodes'], longShare: 1 };

/** Each safeguard, and the replacements in the built code that take it out. */
const SAFEGUARDS = {
  // A copy follows whichever leader invites it, and a deposed leader goes on, and cuts whatever it lacks.
  fencing: [
    ['shard-replication.js', './replica.js', `../../../../${UNFENCED}`],
    ['attach.js', 'agreed < follower.committed', 'false'],
  ],
  // Logs are compared by their lengths, and not by their epochs.
  truncation: [['attach.js', 'agreedEnd(follower.epochs, leader.epochs)', 'Infinity']],
};

/** Copies the build into `folder` without one safeguard, to show that the checks can fail. Returns its `galgo`. */
export function buildWithout(safeguard, folder) {
  for (const name of ['bin', 'dist', 'package.json', UNFENCED])
    cpSync(join(ROOT, name), join(folder, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  for (const [file, text, replacement] of SAFEGUARDS[safeguard]) {
    const path = join(folder, REPLICATION, file);
    const code = readFileSync(path, 'utf8');
    assert(code.includes(text), `${file} no longer has "${text}"`);
    writeFileSync(path, code.replace(text, replacement));
  }
  return join(folder, 'bin/galgo.cjs');
}
