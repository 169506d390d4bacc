/** What the client uses of Node's other modules. */
import { Packr } from 'msgpackr';
import { invalidArgument } from '../errors.js';

export const createRequire = () => (_name: 'msgpackr') => ({ Packr });

/** A browser has no limit to raise. */
export function setMaxListeners(): void {}

const utf8 = new TextDecoder('utf-8', { fatal: true });

export function isUtf8(bytes: Uint8Array): boolean {
  try {
    utf8.decode(bytes);
    return true;
  } catch {
    return false;
  }
}

function sleep(
  delayMs: number,
  _value?: undefined,
  { signal }: { signal?: AbortSignal } = {},
): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const end = () => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', end);
      if (signal?.aborted) reject(signal.reason);
      else resolve();
    };
    const timer = setTimeout(end, delayMs);
    signal?.addEventListener('abort', end);
  });
}

export { sleep as setTimeout };

export function Writable(): never {
  throw invalidArgument('A browser has no Node streams. Use toWebStream().');
}

export const Readable = { from: Writable };
