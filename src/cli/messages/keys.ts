import type { Connection } from '../../client/index.js';
import { MAX_KEY_BYTES } from '../../kernel/layouts.js';
import type { TopicPlace } from './gaps.js';

export const KEY_ENCODINGS = ['utf8', 'hex', 'base64'] as const;
export type KeyEncoding = (typeof KEY_ENCODINGS)[number];

/** Hex may start with the `0x` that `poll` prints. */
const SPELLINGS = { utf8: /^/, hex: /^(0x)?([\da-f]{2})*$/i, base64: /^[\w+/-]*={0,2}$/ };

/** Returns why `text` is no key, if it is none. */
export function parseKey(text: string, encoding: KeyEncoding = 'utf8'): Buffer | string {
  if (!SPELLINGS[encoding].test(text)) return `is not ${encoding}`;
  const key = Buffer.from(encoding === 'hex' ? text.replace(/^0x/i, '') : text, encoding);
  return key.length > 0 && key.length <= MAX_KEY_BYTES
    ? key
    : `has ${key.length} bytes, and must have 1 to ${MAX_KEY_BYTES}`;
}

/** False too for a user who may poll the topic but not see it. */
export async function isCompacted(connection: Connection, { stream, topic }: TopicPlace): Promise<boolean> {
  const details = await connection.getTopic(stream, topic).catch(() => undefined);
  return String(details?.options.get('cleanup')?.value).includes('compact');
}
