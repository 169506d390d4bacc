export type ArchiveErrorCode =
  /** The store did not answer, or asked to be tried again. */
  | 'UNAVAILABLE'
  /** The store, the settings or the destination will not do as they are. */
  | 'REFUSED'
  /** A copy is missing, or is not what was written. */
  | 'BAD_COPY';

/** Its message never holds a secret. */
export class ArchiveError extends Error {
  override readonly name = 'ArchiveError';
  readonly code: ArchiveErrorCode;

  constructor(code: ArchiveErrorCode, message: string) {
    super(message);
    this.code = code;
  }
}

export function isBadCopy(error: unknown): error is ArchiveError {
  return error instanceof ArchiveError && error.code === 'BAD_COPY';
}
