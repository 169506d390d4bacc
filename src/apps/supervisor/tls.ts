/** Certificates come from `<work dir>/tls/<name>`, so no key passes through a guest. */
import type { X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Identity, readCertificates } from '../../base/pem.js';
import { type Address, parseAddress } from '../../config/address.js';
import { readCertificateFile, readIdentityFiles } from '../../core/certs/files.js';
import { AppError } from '../abi.js';
import type { CapabilityName } from '../capabilities.js';
import { Resource } from './handles.js';
import type { Calls, Run } from './run.js';

abstract class TlsFiles extends Resource {
  readonly identity: Identity | undefined;
  /** A server asks its clients for a certificate from these. A client trusts these in place of the usual ones. */
  readonly authorities: readonly X509Certificate[] | undefined;

  constructor(folder: string, needsIdentity: boolean) {
    super();
    if (!existsSync(folder)) throw new AppError('notFound', `There is no folder ${folder}.`);
    const [cert, key, ca] = [join(folder, 'cert.pem'), join(folder, 'key.pem'), join(folder, 'ca.pem')];
    this.identity = needsIdentity || existsSync(cert) ? readIdentityFiles(cert, key) : undefined;
    this.authorities = existsSync(ca) ? readCertificates(readCertificateFile(ca), ca) : undefined;
  }
}

export class ServerTls extends TlsFiles {
  static readonly label = "a server's TLS configuration";
  declare readonly identity: Identity;
}

export class ClientTls extends TlsFiles {
  static readonly label = "a client's TLS configuration";
}

export function grantedAddress(run: Run, capability: CapabilityName, text: string): Address {
  return parseAddress(run.demand(capability, text)) as Address;
}

function folderOf(run: Run, capability: CapabilityName, name: string): string {
  return join(run.app.supervisor.settings.workDirectory, 'tls', run.demand(capability, name));
}

export const tlsCalls: Calls<'tls_server' | 'tls_client'> = {
  tls_server: (run, name) => run.handles.add(new ServerTls(folderOf(run, 'tls-server', name), true)),
  tls_client: (run, name) => run.handles.add(new ClientTls(folderOf(run, 'tls-client', name), false)),
};
