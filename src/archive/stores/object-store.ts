export interface ReadLimits {
  /** A larger object is a `BAD_COPY`. */
  readonly maxBytes: number;
  /** With one, a store that is down is tried until it aborts. */
  readonly signal?: AbortSignal | undefined;
}

/** Keys are names joined by `/`. Every failure is an `ArchiveError`. */
export interface ObjectStore {
  /** For messages. */
  readonly name: string;
  /** Atomic and durable. */
  put(key: string, bytes: Uint8Array): Promise<void>;
  /** Undefined if there is no such object. */
  get(key: string, limits: ReadLimits): Promise<Buffer | undefined>;
  /** The names of the folders in `folder`, which is empty or ends in `/`. */
  folders(folder: string, signal?: AbortSignal): Promise<string[]>;
  /** With all that is in it. */
  removeFolder(folder: string): Promise<void>;
}
