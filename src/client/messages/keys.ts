import { MAX_KEY_BYTES } from '../../kernel/layouts.js';
import { BrokerError } from '../../protocol/errors.js';
import { invalidArgument } from '../errors.js';

/** A string goes as UTF-8. */
export type Key = string | Uint8Array;

/** The longest that a request can route by, and that the broker then keeps once for the batch. */
export const MAX_ROUTING_KEY_BYTES = 255;

/** Up to this length, a loop copies faster than a call into the runtime. */
const SHORT_KEY_BYTES = 64;
const scratch = new Uint8Array(SHORT_KEY_BYTES);
const scratchWords = new DataView(scratch.buffer);
const scratchViews = Array.from({ length: SHORT_KEY_BYTES + 1 }, (_, length) => scratch.subarray(0, length));

function encodeText(text: string): Uint8Array {
  const { length } = text;
  if (length > SHORT_KEY_BYTES) return Buffer.from(text);
  for (let at = 0; at < length; at++) {
    const code = text.charCodeAt(at);
    if (code > 0x7f) return Buffer.from(text);
    scratch[at] = code;
  }
  return scratchViews[length] as Uint8Array;
}

/** The bytes of a valid key, which the next call may overwrite. */
export function encodeKey(key: Key): Uint8Array {
  const bytes = typeof key === 'string' && key.length <= MAX_KEY_BYTES ? encodeText(key) : key;
  if (bytes instanceof Uint8Array && bytes.length > 0 && bytes.length <= MAX_KEY_BYTES) return bytes;
  throw invalidArgument(`A key must be a string or a Uint8Array of 1 to ${MAX_KEY_BYTES} bytes.`);
}

/** `view` is of the same bytes as `target`. */
export function copyKey(key: Uint8Array, target: Uint8Array, view: DataView, at: number): void {
  const { length } = key;
  if (length < 4 || key !== scratchViews[Math.min(length, SHORT_KEY_BYTES)]) {
    target.set(key, at);
    return;
  }
  // The last word may overlap the one before it.
  for (let from = 0; from < length - 4; from += 4)
    view.setInt32(at + from, scratchWords.getInt32(from, true), true);
  view.setInt32(at + length - 4, scratchWords.getInt32(length - 4, true), true);
}

/** `what` is asked of a broker from before keys were stored. */
export function needsNewerBroker(what: string): BrokerError {
  return new BrokerError('featureUnavailable', `This broker is too old for ${what}. Upgrade it.`);
}
