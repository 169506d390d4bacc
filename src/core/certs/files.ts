import { readFileSync, statSync } from 'node:fs';
import { type Identity, readIdentity } from '../../base/pem.js';
import { formatSize, MiB } from '../../config/quantities.js';

const MAX_FILE_BYTES = 4 * MiB;

export function readCertificateFile(path: string): Buffer {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw new Error(`There is no file ${path}.`);
  if (stats.size > MAX_FILE_BYTES) throw new Error(`${path} is larger than ${formatSize(MAX_FILE_BYTES)}.`);
  return readFileSync(path);
}

export function readIdentityFiles(certFile: string, keyFile: string): Identity {
  return readIdentity(readCertificateFile(certFile), certFile, readCertificateFile(keyFile), keyFile);
}

/** Libraries differ in letter case and leading zeros. */
export function canonicalSerial(hex: string): string {
  return hex.toLowerCase().replace(/^0+/, '');
}
