import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { fsck } from '../../dist/log/fsck/fsck.js';
import { snapshotOf } from '../log/support.js';
import { startTestBroker } from '../support/broker.js';

export const GZIP = { compression_algorithm: 'gzip' };
export const newKey = () => randomBytes(32).toString('hex');
export const startWith = (key, path, system = {}) =>
  startTestBroker({ encryption: { key }, system: { ...system, path } });

export function segmentIn(path) {
  const [name, bytes] = [...snapshotOf(path)].find(([file]) => file.endsWith('.log'));
  return { file: join(path, name), bytes };
}

export async function findingsIn(path, repair = false) {
  const findings = [];
  await fsck(path, { repair, onFinding: (finding) => findings.push(finding) });
  return findings;
}
