/** The system calls that Node lacks. They go through koffi, an optional dependency that is loaded only here. */
import { createRequire } from 'node:module';
import { getSystemErrorName } from 'node:util';
import { systemCode } from '../base/errors.js';

/** Declared here, so that the broker builds without koffi. */
interface Koffi {
  load(path: null): { func(declaration: string): (...values: unknown[]) => number };
  errno(): number;
}

export interface SystemCalls {
  /** A second descriptor for the same socket, which no child process inherits. Throws if none is free. */
  duplicate(descriptor: number): number;
}

const F_DUPFD_CLOEXEC: Partial<Record<NodeJS.Platform, number>> = { linux: 1030, darwin: 67, freebsd: 17 };
/** Past standard input, output and error, even if they are closed. */
const LOWEST_DESCRIPTOR = 3;

/** Throws the reason if this platform cannot make them. */
export function loadSystemCalls(): SystemCalls {
  const command = F_DUPFD_CLOEXEC[process.platform];
  if (command === undefined) throw new Error(`sockets cannot change threads on ${process.platform}`);
  const koffi = loadKoffi();
  const fcntl = koffi.load(null).func('int fcntl(int, int, ...)');
  return {
    duplicate(descriptor) {
      const copy = fcntl(descriptor, command, 'int', LOWEST_DESCRIPTOR);
      if (copy < 0) throw new Error(`fcntl ${getSystemErrorName(-koffi.errno())}`);
      return copy;
    },
  };
}

function loadKoffi(): Koffi {
  try {
    return createRequire(import.meta.url)('koffi');
  } catch (cause) {
    const state = systemCode(cause) === 'MODULE_NOT_FOUND' ? 'is not installed' : 'cannot be loaded';
    throw new Error(`the optional package koffi ${state}`, { cause });
  }
}
