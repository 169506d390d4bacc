/** Client certificates, signed by a running broker. It keeps no copy of their keys. */
import type { X509Certificate } from 'node:crypto';
import { messageOf } from '../base/errors.js';
import { identityAsPem, readPrivateKey } from '../base/pem.js';
import { DAY_MS } from '../config/quantities.js';
import { absolute } from '../config/resolve.js';
import type { UserEntry } from '../core/catalog/state.js';
import { issueClient } from '../core/certs/authority.js';
import { canonicalSerial, readCertificateFile } from '../core/certs/files.js';
import { Right } from '../core/users/rights.js';
import { ROOT_ID } from '../core/users/root.js';
import { BrokerError } from '../protocol/errors.js';
import type { CertificateRequest, DashboardHost, PlannedCertificate } from './feature.js';

const KEY_SETTING = 'tls.client_ca_key_file';

const unavailable = (message: string) => new BrokerError('featureUnavailable', message);

function readKey(path: string) {
  try {
    return readPrivateKey(readCertificateFile(path), path);
  } catch (error) {
    throw unavailable(`${KEY_SETTING} is unusable. ${messageOf(error)}`);
  }
}

/** Read for each use, so that the key is not kept in memory and can be taken away. */
function readAuthority({ config, trust }: DashboardHost) {
  const keyFile = config.values.tls.client_ca_key_file;
  if (keyFile === undefined || trust.clientAuthorities.length === 0) {
    throw unavailable(
      `This broker has no authority's key to sign with. Set tls.client_ca_file and ${KEY_SETTING} and restart it, ` +
        'or run "galgo certs issue" where the key is kept. "galgo certs generate" makes an authority.',
    );
  }
  const key = readKey(absolute(config.baseDirectory, keyFile));
  const certificate = trust.clientAuthorities.find((each) => each.ca && each.checkPrivateKey(key));
  if (!certificate) throw unavailable(`${KEY_SETTING} is not the key of an authority in tls.client_ca_file.`);
  if (key.asymmetricKeyDetails?.namedCurve !== 'prime256v1') {
    throw unavailable(`${KEY_SETTING} must be an ECDSA P-256 key, as "galgo certs generate" makes.`);
  }
  const endsAtMs = Date.parse(certificate.validTo);
  if (endsAtMs < Date.now()) throw unavailable(`The authority expired on ${certificate.validTo}.`);
  return { chain: [certificate], key, endsAtMs };
}

/** A certificate is its user's login. Only `manageUsers` can already give itself another's rights. */
function holderFor(caller: UserEntry, username: string, holder: UserEntry | undefined): UserEntry {
  if (holder?.id === caller.id) return holder;
  if (!caller.rights.has(Right.manageUsers)) {
    throw new BrokerError('unauthorized', 'A certificate for another user needs the manageUsers permission.');
  }
  if (!holder) throw new BrokerError('resourceNotFound', `There is no user ${JSON.stringify(username)}.`);
  if (holder.id === ROOT_ID)
    throw new BrokerError('unauthorized', 'Only root can issue a certificate for root.');
  return holder;
}

/** Neither is refused, since a certificate may be made ahead of its user's start or of its stream. */
function warningsFor({ state }: DashboardHost, holder: UserEntry, namespace: string | undefined) {
  const warnings: string[] = [];
  if (holder.status !== 'active') {
    warnings.push(
      `The user ${JSON.stringify(holder.name)} is inactive, and cannot log in until it is made active.`,
    );
  }
  if (namespace !== undefined && !state.streams.get(namespace)) {
    warnings.push(
      `No stream is named ${JSON.stringify(namespace)}. The certificate reaches nothing until one is.`,
    );
  }
  return warnings;
}

export function checkCertificate(host: DashboardHost, plan: PlannedCertificate, caller: UserEntry) {
  const { username = caller.name, namespace } = plan;
  const holder = holderFor(caller, username, host.state.users.get(username));
  return { expiresAt: readAuthority(host).endsAtMs * 1000, warnings: warningsFor(host, holder, namespace) };
}

export async function issueCertificate(host: DashboardHost, request: CertificateRequest, caller: UserEntry) {
  const { state, logger } = host;
  const holder = holderFor(caller, request.username, state.users.get(request.username));
  const username = holder.name;
  const { namespace, days } = request;
  const authority = readAuthority(host);
  const endsAt = new Date(Date.now() + days * DAY_MS);
  const identity = await issueClient({ username, namespace }, endsAt, authority);
  const { serialNumber, validTo } = identity.chain[0] as X509Certificate;
  const serial = canonicalSerial(serialNumber);
  logger.info({ serial, username, namespace, by: caller.name }, 'Issued a client certificate');
  const warnings = warningsFor(host, holder, namespace);
  return { serial, expiresAt: Date.parse(validTo) * 1000, warnings, ...identityAsPem(identity) };
}
