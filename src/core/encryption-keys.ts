import { readFileSync, statSync } from 'node:fs';
import { messageOf } from '../base/errors.js';
import type { Config } from '../config/config.js';
import { ConfigError } from '../config/config-error.js';
import { decodeText } from '../config/text.js';
import { KEY_BYTES } from '../log/keyring.js';

const MAX_KEY_FILE_BYTES = 64 * 1024;

/** The keys that the settings name, the one that encrypts first. No message quotes any of them. */
export function loadKeys({ keyFile, key }: Config['encryption']): Uint8Array[] {
  if (keyFile !== undefined && key !== undefined) {
    throw new ConfigError('Both encryption.key_file and encryption.key are set. Keep one.');
  }
  if (keyFile !== undefined) return parseKeys(readKeyFile(keyFile), keyFile);
  return key === undefined ? [] : parseKeys(key(), 'encryption.key (GALGO_ENCRYPTION_KEY)');
}

function readKeyFile(path: string): string {
  try {
    const stats = statSync(path);
    if (!stats.isFile() || stats.size > MAX_KEY_FILE_BYTES)
      throw new Error('it is not a file of at most 64 KiB.');
    return decodeText(readFileSync(path), path);
  } catch (error) {
    throw new ConfigError(`Cannot read encryption.key_file, ${path}: ${messageOf(error)}`);
  }
}

function parseKeys(text: string, origin: string): Uint8Array[] {
  const words = text.replace(/#.*/g, '').match(/[^\s,]+/g);
  const advice = `A key is ${KEY_BYTES} bytes in hex or base64, as "openssl rand -hex ${KEY_BYTES}" prints.`;
  if (words === null) throw new ConfigError(`${origin} holds no key. ${advice}`);
  return words.map((word, index) => {
    if (/^[\da-f]{64}$/i.test(word)) return new Uint8Array(Buffer.from(word, 'hex'));
    if (/^[\w+/-]{43}=?$/.test(word)) return new Uint8Array(Buffer.from(word, 'base64'));
    throw new ConfigError(`Key ${index + 1} of ${origin} is malformed. ${advice}`);
  });
}
