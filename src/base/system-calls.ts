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

/** Each returns how many bytes the socket took, which is none if it is full or broken. */
export interface SocketCalls {
  /** Holds the bytes back for those that follow, so that they share a packet. */
  sendMore(socket: number, bytes: Uint8Array): number;
  sendFile(socket: number, file: number, position: number, bytes: number): number;
}

const MSG_MORE = 0x8000;
const MSG_NOSIGNAL = 0x4000;
let loadedSocketCalls: SocketCalls | 'missing' | undefined;

/** Undefined without koffi, and anywhere but on 64-bit Linux. The first call loads it. */
export function socketCalls(): SocketCalls | undefined {
  loadedSocketCalls ??= loadSocketCalls();
  return loadedSocketCalls === 'missing' ? undefined : loadedSocketCalls;
}

function loadSocketCalls(): SocketCalls | 'missing' {
  if (process.platform !== 'linux' || (process.arch !== 'x64' && process.arch !== 'arm64')) return 'missing';
  try {
    const library = loadKoffi().load(null);
    const send = library.func('long send(int, const void *, size_t, int)');
    const sendfile = library.func('long sendfile(int, int, void *, size_t)');
    const offset = new BigInt64Array(1);
    return {
      sendMore: (socket, bytes) => Math.max(0, send(socket, bytes, bytes.length, MSG_MORE | MSG_NOSIGNAL)),
      sendFile(socket, file, position, bytes) {
        offset[0] = BigInt(position);
        return Math.max(0, sendfile(socket, file, offset, bytes));
      },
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
