/** A certificate's validity may be dated back, so Galgo's own state when they were issued, in a URI. */
import type { X509Certificate } from 'node:crypto';
import { DAY_MS } from '../../config/quantities.js';

/** How far Galgo dates its own back, for clocks that lag. */
export const BACKDATE_MS = DAY_MS;
const ROUNDING_MS = 60_000;
const PREFIX = 'urn:galgo:issued-at-ms:';
const STATED = new RegExp(`(?:^|, )URI:${PREFIX}(\\d+)(?:,|$)`);

export const issueTimeUri = (ms: number) => `${PREFIX}${ms}`;

/** In microseconds. Of a certificate that does not state it, the start of its validity. */
export function issuedAt({ subjectAltName = '', validFrom }: X509Certificate): number {
  const startMs = Date.parse(validFrom);
  const statedMs = Number(STATED.exec(subjectAltName)?.[1]);
  // Another authority may copy the URI from a request, whose author would choose the distant future.
  return (statedMs <= startMs + BACKDATE_MS + ROUNDING_MS ? statedMs : startMs) * 1000;
}
