import pLimit from 'p-limit';

const CONCURRENT_REMOVALS = 8;

export interface ReadLimits {
  /** A larger object is a `BAD_COPY`. */
  readonly maxBytes: number;
  /** With one, a store that is down is tried until it aborts. */
  readonly signal?: AbortSignal | undefined;
}

/** For a command, which has no later round in which to try again. */
export interface Patience {
  /** How long one request is tried while the store is down or asks for less. */
  readonly waitMs: number;
  onWait(why: string): void;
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
  /** The keys of all that is in `folder`, at any depth, some at a time. */
  keys(folder: string): AsyncIterable<string[]>;
  /** A missing object is no error. */
  remove(key: string): Promise<void>;
  /** With all that is in it. */
  removeFolder(folder: string): Promise<void>;
}

export async function removeAll(store: ObjectStore, keys: readonly string[]): Promise<void> {
  const limit = pLimit(CONCURRENT_REMOVALS);
  await limit.map(keys, (key) => store.remove(key)).finally(() => limit.clearQueue());
}
