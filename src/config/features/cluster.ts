import { z } from 'zod/v3';
import { isWildcard, parseAddress } from '../address.js';
import {
  address,
  duration,
  fileOr,
  flag,
  type Kind,
  oneOf,
  orUnlimited,
  secretOrNone,
  size,
} from '../kinds.js';
import { KiB } from '../quantities.js';
import { setting } from '../setting.js';

const text = z.union([z.string(), z.number()]).transform((value) => String(value).trim());
const list = z
  .union([z.array(text), text.transform((items) => (/^none$/i.test(items) ? [] : items.split(',')))])
  .transform((items) => items.map((item) => item.trim()));

/** `absent` reads as undefined. */
function or<Value>(absent: 'auto' | 'none', kind: Kind<Value>): Kind<Value | undefined> {
  return {
    allowed: `"${absent}" or ${kind.allowed}`,
    schema: z.union([oneOf(absent).schema.transform(() => undefined), kind.schema]),
  };
}

const name: Kind<string> = {
  allowed: 'a name of up to 128 letters, digits, dots, colons, dashes and underscores',
  schema: text.pipe(z.string().regex(/^[\w.:-]{1,128}$/)),
};

const host: Kind<string> = {
  allowed: 'a host name or an IP address that others can reach, with no port',
  schema: text
    .transform((host) => parseAddress(/^[^[].*:|^:/.test(host) ? `[${host}]:1` : `${host}:1`)?.host)
    .pipe(z.string().refine((host) => !isWildcard(host))),
};

const reachable = or('auto', {
  allowed: 'a host and a port that others can reach, such as "galgo-1.example.com:8090"',
  schema: address.schema.refine(({ host, port }) => port > 0 && !isWildcard(host)),
});

/** As etcd's own flags take them, also without a scheme. */
function parseEndpoint(written: string): string | undefined {
  const full = written.includes('://') ? written : `http://${written}`;
  const url = URL.canParse(full) ? new URL(full) : undefined;
  return url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/` ? url.origin : undefined;
}

const endpoints: Kind<readonly string[]> = {
  allowed: '"none" or a list of URLs with no login or path, such as ["http://etcd-1:2379"]',
  schema: list.transform((urls) => urls.map(parseEndpoint)).pipe(z.array(z.string())),
};

const names: Kind<readonly string[]> = {
  allowed: `"none" or a list of nodes' names`,
  schema: list.pipe(z.array(name.schema)),
};

const HOUR_MS = 3_600_000;

export const CLUSTER_SETTINGS = {
  cluster: {
    etcd: setting(endpoints, 'none'),
    etcd_ca_file: setting(fileOr('none'), 'none'),
    etcd_cert_file: setting(fileOr('none'), 'none'),
    etcd_key_file: setting(fileOr('none'), 'none'),
    etcd_username: setting(or('none', { allowed: 'a name', schema: text.pipe(z.string().min(1)) }), 'none'),
    etcd_password: setting(secretOrNone, 'none'),
    name: setting(name, 'galgo'),
    node_name: setting(or('auto', name), 'auto'),
    rack: setting(or('none', name), 'none'),
    address: setting(address, '127.0.0.1:8091'),
    secret: setting(secretOrNone, 'none'),
    ca_file: setting(fileOr('none'), 'none'),
    cert_file: setting(fileOr('none'), 'none'),
    key_file: setting(fileOr('none'), 'none'),
    advertised_host: setting(or('auto', host), 'auto'),
    advertised_address: setting(reachable, 'auto'),
    advertised_tcp: setting(reachable, 'auto'),
    advertised_http: setting(reachable, 'auto'),
    advertised_websocket: setting(reachable, 'auto'),
    advertised_quic: setting(reachable, 'auto'),
    advertised_kafka: setting(reachable, 'auto'),
    failure_timeout: setting(duration(200, HOUR_MS), '2s'),
    lag_timeout: setting(duration(200, HOUR_MS), '10s'),
    lease: setting(duration(2000, HOUR_MS), '5s'),
    refill_rate: setting(orUnlimited(size(64 * KiB)), '64 MiB'),
    lost_nodes: setting(names, 'none'),
    detach: setting(flag, false),
  },
};
