/** Connects as a URL's `sslmode` says. The driver alone makes one attempt, where `prefer` and `allow` need two. */
import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { messageOf, systemCode } from '../../base/errors.js';
import { decodeText } from '../../config/text.js';
import type { PluginContext } from '../plugin.js';
import { isUnknownAuthority } from './authorities.js';

type Tls = ConnectionOptions | false;

const TLS_PARAMETERS = ['ssl', 'sslmode', 'sslrootcert', 'sslcert', 'sslkey', 'uselibpqcompat'];
/** The driver's own parameter, `ssl`. */
const MODE_OF_SSL: Record<string, string> = { 0: 'disable', false: 'disable', 'no-verify': 'no-verify' };
const WRONG_PASSWORD = '28P01';
/** Only a session of our own. A pooler, which makes up a process id, would leave the name on a shared one. */
const NAME_SESSION = `SELECT set_config('application_name', $1, false)
  WHERE pg_backend_pid() = $2 AND current_setting('application_name') = ''`;

interface Plan {
  /** What to try, in order. */
  readonly attempts: readonly Tls[];
  /** An `sslmode` that was given, and lets the connection do without a check. The first attempt has one. */
  readonly lenientMode?: string;
}

function planFor(parameters: URLSearchParams, directory: string): Plan {
  const setting = (name: string) =>
    parameters.get(name) || process.env[`PG${name.toUpperCase()}`] || undefined;
  const pem = (name: string) => {
    const given = setting(name);
    if (given === undefined || given === 'system') return undefined;
    const path = [resolve(directory, given), given].find(existsSync);
    if (path === undefined) throw new Error(`${name}: there is no file ${resolve(directory, given)}.`);
    return decodeText(readFileSync(path), path);
  };
  const ssl = parameters.get('ssl');
  const asksForTls = ['sslrootcert', 'sslcert', 'sslkey'].some((name) => parameters.has(name));
  const given =
    parameters.get('sslmode') ||
    (ssl && (MODE_OF_SSL[ssl] ?? 'verify-full')) ||
    (asksForTls || setting('sslnegotiation') === 'direct' ? 'verify-full' : setting('sslmode'));
  const mode = given?.toLowerCase();
  if (mode === 'disable') return { attempts: [false] };

  const full = { ca: pem('sslrootcert'), cert: pem('sslcert'), key: pem('sslkey') };
  // Anyone can get a certificate from a public authority, so only one's own excuses the name.
  const byAuthority = full.ca ? { ...full, checkServerIdentity: () => undefined } : full;
  const unchecked = { ...full, rejectUnauthorized: false };
  const asLibpq = full.ca ? byAuthority : unchecked;
  if (mode === undefined) return { attempts: [asLibpq, false] };
  const leniently = (...attempts: Tls[]) => ({ attempts: [full, ...attempts], lenientMode: mode });
  const modes = new Map<string, Plan>([
    ['allow', leniently(false, asLibpq)],
    // Whoever names an authority does not want plain text when the server fails its check.
    ['prefer', setting('sslrootcert') ? { attempts: [byAuthority] } : leniently(unchecked, false)],
    ['no-verify', { attempts: [unchecked] }],
    ['require', { attempts: [parameters.get('uselibpqcompat') === 'true' ? asLibpq : full] }],
    ['verify-ca', { attempts: [byAuthority] }],
    ['verify-full', { attempts: [full] }],
  ]);
  const plan = modes.get(mode);
  if (plan) return plan;
  throw new Error(`sslmode must be one of disable, ${[...modes.keys()].join(', ')}.`);
}

function warningOf(mode: string, ssl: Tls): string {
  const lack = ssl ? "the server's certificate was not checked in full" : 'the connection is not encrypted';
  return `As sslmode=${mode} permits, ${lack}. To refuse such a connection, use sslmode=verify-full.`;
}

function describe(error: unknown): string {
  const [cause = error] = error instanceof AggregateError ? error.errors : [];
  const reason = messageOf(cause).replace(/\.?\s*$/, '.');
  if (systemCode(cause) === 'ERR_TLS_CERT_ALTNAME_INVALID') {
    return `${reason} Use a name that its certificate has, or sslmode=verify-ca with sslrootcert=FILE.`;
  }
  if (!isUnknownAuthority(cause)) return reason;
  return `${reason} To trust its authority, add sslrootcert=FILE to the URL; to encrypt with no check, use sslmode=no-verify.`;
}

/** The connection ends with `signal`. Every value comes as text. */
export async function connectTo(url: string, context: PluginContext): Promise<pg.Client> {
  const { name, directory, signal } = context;
  const [, address, query] = /^([^?]*)\??(.*)$/s.exec(url) ?? [];
  const parameters = new URLSearchParams(query);
  const { attempts, lenientMode } = planFor(parameters, directory);
  for (const parameter of TLS_PARAMETERS) parameters.delete(parameter);
  const clientWith = (ssl: Tls) =>
    new pg.Client({
      connectionString: `${address}?${parameters}`,
      ssl,
      keepAlive: true,
      types: { getTypeParser: () => (text: string) => text },
    });
  const isUnixSocket = clientWith({}).host.startsWith('/');
  const reasons = new Set<string>();
  for (const ssl of isUnixSocket ? [false as const] : attempts) {
    signal.throwIfAborted();
    const client = clientWith(ssl);
    const end = () => void client.end().catch(() => {});
    // A lost connection also fails the next query, which is where it is reported.
    client.on('error', () => {});
    signal.addEventListener('abort', end);
    try {
      await client.connect();
      await client.query(NAME_SESSION, [`galgo ${name}`, Reflect.get(client, 'processID')]);
      if (lenientMode && !isUnixSocket && ssl !== attempts[0])
        context.log('warn', warningOf(lenientMode, ssl));
      return client;
    } catch (error) {
      end();
      const lacksTls = /does not support SSL/.test(messageOf(error));
      const isWrongPassword = systemCode(error) === WRONG_PASSWORD;
      const wasOptional = lacksTls ? attempts.length > 1 : lenientMode && ssl === attempts[0];
      if (isWrongPassword || !wasOptional) reasons.add(describe(error));
      if (isWrongPassword) break;
    }
  }
  throw new Error(`Cannot connect to PostgreSQL: ${[...reasons].join(' ')}`);
}
