import { messageOf, systemCode } from '../base/errors.js';

export type LogErrorCode =
  /** No space or quota is left. Nothing was changed, and the same call works once there is. */
  | 'DISK_FULL'
  /** Any other failure of the operating system, a failed sync included. */
  | 'IO'
  | 'DAMAGED'
  | 'TOO_MANY_OFFSETS'
  | 'TOO_LARGE'
  /** Written by a later release. */
  | 'TOO_NEW'
  /** The directory holds something other than our data. */
  | 'FOREIGN'
  /** Encrypted with a key that was not given. */
  | 'WRONG_KEY'
  | 'LOCKED'
  | 'CLOSED';

export interface LogErrorDetails {
  readonly file?: string;
  readonly position?: number;
  /** The first offset affected. */
  readonly offset?: number;
  /** Where a reader can carry on. */
  readonly nextGoodOffset?: number;
  /** A repair gave these messages up, so a reader should skip them without complaint. */
  readonly isSetAside?: boolean;
}

export class LogError extends Error {
  override readonly name = 'LogError';
  readonly code: LogErrorCode;
  readonly details: LogErrorDetails;

  constructor(code: LogErrorCode, message: string, details: LogErrorDetails = {}, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
    this.details = details;
  }
}

/** Wraps a system error; `action` completes "Cannot ...". A `LogError` passes through. */
export function diskError(error: unknown, action: string, file: string): LogError {
  if (error instanceof LogError) return error;
  const code = systemCode(error);
  return code === 'ENOSPC' || code === 'EDQUOT'
    ? new LogError('DISK_FULL', `Cannot ${action} ${file}: the disk is full.`, { file }, error)
    : new LogError('IO', `Cannot ${action} ${file}: ${messageOf(error)}`, { file }, error);
}

/** A sync that could not even open its file lost nothing, and may be tried again. */
export function isOpenFailure(error: unknown): boolean {
  return error instanceof Error && 'syscall' in error && error.syscall === 'open';
}

/** The system may have dropped the pages it could not write, so a second sync would prove nothing. */
export function syncError(error: unknown, file: string): LogError {
  if (error instanceof LogError) return error;
  const message = `Syncing ${file} failed (${messageOf(error)}); it takes no more writes until a restart.`;
  return new LogError('IO', message, { file }, error);
}
