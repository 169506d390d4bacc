/** A certificate's validity may be dated back, so Galgo's own state when they were issued, in a URI. */
import type { X509Certificate } from 'node:crypto';

const PREFIX = 'urn:galgo:issued-at-ms:';
const STATED = new RegExp(`(?:^|, )URI:${PREFIX}(\\d+)(?:,|$)`);

export const issueTimeUri = (ms: number) => `${PREFIX}${ms}`;

/** In microseconds. Of a certificate that does not state it, the start of its validity. */
export function issuedAt({ subjectAltName = '', validFrom }: X509Certificate): number {
  return Number(STATED.exec(subjectAltName)?.[1] ?? Date.parse(validFrom)) * 1000;
}
