/** The system calls that Node lacks. They go through koffi, an optional dependency that is loaded only here. */
import { createRequire } from 'node:module';
import { getSystemErrorName } from 'node:util';
import { systemCode } from './errors.js';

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

export interface LinuxCalls {
  /** Gives a range of the file its blocks, and leaves its size. Returns the name of the error, if there is one. */
  preallocate(file: number, position: number, bytes: number): string | undefined;
}

const FALLOC_FL_KEEP_SIZE = 1;
let loadedLinuxCalls: LinuxCalls | 'missing' | undefined;

/** Undefined without koffi, and anywhere but on 64-bit Linux. The first call loads it. */
export function linuxCalls(): LinuxCalls | undefined {
  loadedLinuxCalls ??= loadLinuxCalls();
  return loadedLinuxCalls === 'missing' ? undefined : loadedLinuxCalls;
}

function loadLinuxCalls(): LinuxCalls | 'missing' {
  if (process.platform !== 'linux' || (process.arch !== 'x64' && process.arch !== 'arm64')) return 'missing';
  try {
    const koffi = loadKoffi();
    const library = koffi.load(null);
    const fallocate = library.func('int fallocate(int, int, long, long)');
    return {
      preallocate: (file, position, bytes) =>
        fallocate(file, FALLOC_FL_KEEP_SIZE, position, bytes) === 0
          ? undefined
          : getSystemErrorName(-koffi.errno()),
    };
  } catch {
    return 'missing';
  }
}

function loadKoffi(): Koffi {
  try {
    return createRequire(import.meta.url)('koffi');
  } catch (cause) {
    const state = systemCode(cause) === 'MODULE_NOT_FOUND' ? 'is not installed' : 'cannot be loaded';
    throw new Error(`the optional package koffi ${state}`, { cause });
  }
}
