import { abortedBy, ClientError, isTransient } from '../errors.js';
import type { Address } from './addresses.js';

/** A node that is frozen or cut off refuses nothing, so the next is tried beside it. */
const HEAD_START_MS = 500;

/** Tries the addresses in order. A refused login ends it, as every node has the same users. */
export function firstToOpen<Opened extends { close(): unknown }>(
  addresses: readonly Address[],
  open: (address: Address, signal: AbortSignal | undefined) => Promise<Opened>,
  signal: AbortSignal | undefined,
): Promise<Opened> {
  if (addresses.length === 1) return open(addresses[0] as Address, signal);
  return new Promise((resolve, reject) => {
    if (signal?.aborted) throw abortedBy(signal);
    const attempts: AbortController[] = [];
    const failures: Error[] = [];
    let isSettled = false;
    let timer: NodeJS.Timeout | undefined;
    const settle = (announce: () => void) => {
      isSettled = true;
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
      for (const attempt of attempts) attempt.abort();
      announce();
    };
    const abort = () => settle(() => reject(abortedBy(signal as AbortSignal)));
    const failed = (error: Error) => {
      if (isSettled) return;
      if (!isTransient(error) && (error as ClientError).code !== 'invalidReply') settle(() => reject(error));
      else if (failures.push(error) < addresses.length) tryNext();
      else settle(() => reject(allFailed(failures)));
    };
    const tryNext = () => {
      clearTimeout(timer);
      const address = addresses[attempts.length];
      if (address === undefined) return;
      const attempt = new AbortController();
      attempts.push(attempt);
      timer = setTimeout(tryNext, HEAD_START_MS).unref();
      open(address, attempt.signal).then(
        (opened) => (isSettled ? opened.close() : settle(() => resolve(opened))),
        failed,
      );
    };
    signal?.addEventListener('abort', abort);
    tryNext();
  });
}

function allFailed(failures: readonly Error[]): ClientError {
  const message = failures.map((failure) => failure.message).join(' ');
  return new ClientError('connectionFailed', message, { cause: failures[0]?.cause });
}
