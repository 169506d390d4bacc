import type { X509Certificate } from 'node:crypto';
import {
  type Encoded,
  type Identity,
  identityAsPem,
  readCertificates,
  readIdentity,
} from '../../base/pem.js';
import { invalidArgument } from '../errors.js';

/** Certificates and keys are the contents of PEM or DER files. */
export interface TlsOptions {
  /** The authorities that the broker's certificate may come from. Default: those that Node trusts. */
  readonly ca?: Encoded | undefined;
  /** With `key`, a client certificate. It logs in by itself if there is no username and no token. */
  readonly cert?: Encoded | undefined;
  readonly key?: Encoded | undefined;
  /** The name that the broker's certificate must have. Default: the host. */
  readonly serverName?: string | undefined;
  /** False takes any certificate, so that anyone on the path can pose as the broker. Default true. */
  readonly verify?: boolean | undefined;
}

export interface TlsSettings {
  readonly authorities: readonly X509Certificate[] | undefined;
  readonly identity: Identity | undefined;
  readonly serverName: string | undefined;
  readonly verify: boolean;
}

export function tlsSettingsFrom({ ca, cert, key, serverName, verify = true }: TlsOptions): TlsSettings {
  if ((cert === undefined) !== (key === undefined))
    throw invalidArgument('A certificate and its key go together.');
  try {
    return {
      authorities: ca === undefined ? undefined : readCertificates(ca, 'tls.ca'),
      identity:
        cert === undefined || key === undefined ? undefined : readIdentity(cert, 'tls.cert', key, 'tls.key'),
      serverName,
      verify,
    };
  } catch (error) {
    throw invalidArgument((error as Error).message);
  }
}

export function nodeTlsOptions({ authorities, identity, serverName, verify }: TlsSettings) {
  return {
    ...(identity && identityAsPem(identity)),
    ...(serverName !== undefined && { servername: serverName }),
    ca: authorities?.map(String),
    rejectUnauthorized: verify,
  };
}
