/** What the SDKs of older Iggy releases send over HTTP, and expect back. */
import { z } from 'zod';
import { dialectOfLogin } from '../protocol/releases.js';

/** Java's SDK for Iggy 0.6 writes `None` and `Active`, where the others write lower case. */
export function anyCase<const Name extends string>(names: readonly Name[]) {
  return z.preprocess((name) => (typeof name === 'string' ? name.toLowerCase() : name), z.enum(names));
}

/** What a login says of its client. Nothing in them is a reason to refuse it. */
export const clientFields = { version: z.unknown().optional(), context: z.unknown().optional() };

/** The minor version of the Iggy release whose SDK logs in with these words, if they tell. */
export function releaseOfLogin(version: unknown, context: unknown): number | undefined {
  if (typeof version !== 'string' || typeof context !== 'string') return undefined;
  // Over TCP this may be Go's SDK for Iggy 0.8, which has no HTTP client.
  if (version === '0.8.0' && context === '') return 6;
  try {
    return dialectOfLogin(version, context)?.release;
  } catch {
    // Too old for the binary protocol, but JSON has changed less.
    return undefined;
  }
}
