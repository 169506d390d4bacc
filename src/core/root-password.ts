import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from '../base/logger.js';
import type { Address } from '../config/address.js';
import type { Config } from '../config/config.js';
import { DEFAULT_ROOT } from '../config/environment.js';
import { decodeText } from '../config/text.js';
import { nodeDisk } from '../log/node-disk.js';
import { endsInLineBreak } from './users/line-breaks.js';

export type Credentials = NonNullable<Config['root']>;

const WILDCARD_TO_LOOPBACK = new Map([
  ['0.0.0.0', '127.0.0.1'],
  ['::', '::1'],
]);

export function rootPasswordPath(config: Config): string {
  return join(config.system.path, 'root-password');
}

function readKept(path: string): Credentials | undefined {
  try {
    const password = decodeText(readFileSync(path), path).trim();
    return password === '' ? undefined : { username: DEFAULT_ROOT.username, password };
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

/** The file is whole and on disk before the root user exists, or a crash could lock the owner out. */
async function generate(config: Config): Promise<Credentials> {
  const password = randomBytes(16).toString('hex');
  const draft = `${rootPasswordPath(config)}.tmp`;
  mkdirSync(config.system.path, { recursive: true });
  rmSync(draft, { force: true });
  writeFileSync(draft, `${password}\n`, { mode: 0o600, flag: 'wx', flush: true });
  renameSync(draft, rootPasswordPath(config));
  await nodeDisk.syncDirectory(config.system.path);
  return { username: DEFAULT_ROOT.username, password };
}

/** The root user to create. Call it only at first start, with the data directory locked. */
export async function rootCredentials(config: Config, logger: Logger): Promise<Credentials> {
  const path = rootPasswordPath(config);
  if (config.root) {
    // One left by a first start that crashed would mislead the command line.
    rmSync(path, { force: true });
    return config.root;
  }
  const root = readKept(path) ?? (await generate(config));
  logger.warn(
    `The root user is "${root.username}", with password ${root.password} (shown once; kept in ${path})`,
  );
  return root;
}

/** They are taken as given, since a broker that already runs with them has clients that send the same. */
export function warnOfLineBreaks({ root }: Config, logger: Logger): void {
  for (const [what, text] of Object.entries(root ?? {})) {
    if (!endsInLineBreak(text)) continue;
    logger.warn(
      `The root ${what} that was given ends in a line break, which every login must then send too.`,
    );
  }
}

/** Where a client on this machine reaches the broker that `config` describes. */
export function localAddress(
  config: Config,
  transport: 'tcp' | 'http' | 'websocket' | 'quic' = 'tcp',
): Address {
  const { host, port } = config[transport];
  return { host: WILDCARD_TO_LOOPBACK.get(host) ?? host, port };
}

/** The root login of the broker that `config` describes. It is never offered to any other address. */
export function localRootCredentials(config: Config, target: Address): Credentials | undefined {
  const local = localAddress(config);
  const canonical = (host: string) => (host === 'localhost' ? '127.0.0.1' : host);
  if (target.port !== local.port || canonical(target.host) !== canonical(local.host)) return undefined;
  return config.root ?? readKept(rootPasswordPath(config));
}
