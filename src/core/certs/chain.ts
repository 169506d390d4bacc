/** Finds who vouches for a client. The handshake has checked a chain, but does not say which. */
import { X509Certificate } from 'node:crypto';

/** Each may be checked against every other. */
export const MAX_SHOWN_CERTIFICATES = 10;

export interface Link {
  readonly certificate: X509Certificate;
  /** Undefined for an authority whose own issuer is not known. */
  readonly issuer: X509Certificate | undefined;
}

export function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  return certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
}

/**
 * Every step on every way up from `holder`, since a client may show more than the handshake used.
 * Only a way that leads to one of the `authorities` counts.
 */
export function linksAbove(
  holder: X509Certificate,
  shown: readonly X509Certificate[],
  authorities: readonly X509Certificate[],
): Link[] {
  const isAuthority = ({ raw }: X509Certificate) => authorities.some((each) => each.raw.equals(raw));
  const candidates = [...authorities, ...shown.filter((each) => each.ca && !isAuthority(each))];
  const links: Link[] = [];
  const reached = new Set([holder]);
  for (const certificate of reached) {
    for (const issuer of candidates.filter((each) => isIssuedBy(certificate, each))) {
      links.push({ certificate, issuer });
      reached.add(issuer);
    }
  }
  const trusted = vouchedFor(links, authorities, () => true);
  const known = links.filter(({ issuer }) => issuer && trusted.has(issuer));
  const tops = authorities.filter(
    (each) => reached.has(each) && !known.some(({ certificate }) => certificate === each),
  );
  return [...known, ...tops.map((certificate) => ({ certificate, issuer: undefined }))];
}

/** Where a chain may end: at a root, or at an intermediate whose issuer is not among the `authorities`. */
export function anchorsIn(
  links: readonly Link[],
  authorities: readonly X509Certificate[],
): X509Certificate[] {
  return authorities.filter((authority) => {
    const issuers = links.filter(({ certificate }) => certificate === authority).map(({ issuer }) => issuer);
    return issuers.includes(authority) || !authorities.some((each) => issuers.includes(each));
  });
}

/** The certificates from which `links` lead to one of the `authorities`, by steps that are all sound. */
export function vouchedFor(
  links: readonly Link[],
  authorities: readonly X509Certificate[],
  isSound: (link: Link) => boolean,
): Set<X509Certificate> {
  const trusted = new Set(authorities);
  for (const above of trusted) {
    for (const link of links) if (link.issuer === above && isSound(link)) trusted.add(link.certificate);
  }
  return trusted;
}

/** From certificates in DER, end to end. It stops at anything else, which a client may add. */
export function splitChain(bytes: Buffer): X509Certificate[] {
  const chain: X509Certificate[] = [];
  try {
    for (let at = 0; at < bytes.length && chain.length <= MAX_SHOWN_CERTIFICATES; ) {
      // A tag, the size of the length, and the length. No certificate is small enough for the short form.
      const lengthBytes = bytes.readUInt8(at + 1) & 0x7f;
      const end = at + 2 + lengthBytes + bytes.readUIntBE(at + 2, lengthBytes);
      chain.push(new X509Certificate(bytes.subarray(at, end)));
      at = end;
    }
  } catch {
    // Without it the client may lack a way to an authority, and is then refused.
  }
  return chain;
}

/** OpenSSL's trust settings, which say "trusted for client authentication". */
const TRUSTED_FOR_CLIENTS = Buffer.from('300c300a06082b06010505070302', 'hex');

/** As `node:tls` takes them. OpenSSL ends a chain at an intermediate only if that is marked as trusted. */
export function authoritiesAsPem(authorities: readonly X509Certificate[]): string[] {
  return authorities.map((authority) => {
    if (!authority.ca || authorities.some((each) => isIssuedBy(authority, each))) return String(authority);
    const lines = Buffer.concat([authority.raw, TRUSTED_FOR_CLIENTS])
      .toString('base64')
      .replace(/.{1,64}/g, '$&\n');
    return `-----BEGIN TRUSTED CERTIFICATE-----\n${lines}-----END TRUSTED CERTIFICATE-----\n`;
  });
}
