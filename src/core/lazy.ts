import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';
import { messageOf } from '../base/errors.js';
import { BrokerError } from '../protocol/errors.js';

/** Node opens a module's imports all at once. */
const USUAL_DESCRIPTORS = 24;

function checkDescriptors(count: number): void {
  const descriptors: number[] = [];
  try {
    while (descriptors.length < count) descriptors.push(openSync(devNull, 'r'));
  } catch (cause) {
    const message = `The broker is short of file descriptors; try again shortly. ${messageOf(cause)}`;
    throw new BrokerError('busy', message, { cause });
  } finally {
    for (const descriptor of descriptors) closeSync(descriptor);
  }
}

/**
 * Runs `load` at its first use, keeps a success and forgets a failure. Node itself remembers a failed import until
 * the process ends, so none is begun while the process is short of descriptors.
 */
export function lazy<T>(load: () => Promise<T>, descriptors = USUAL_DESCRIPTORS): () => Promise<T> {
  let loading: Promise<T> | undefined;
  return async () => {
    if (loading === undefined) {
      checkDescriptors(descriptors);
      loading = load();
      loading.catch(() => {
        loading = undefined;
      });
    }
    return loading;
  };
}
