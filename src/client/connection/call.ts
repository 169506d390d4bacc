import type { Writer } from '../../protocol/codec/writer.js';
import type { PartitionContext } from '../../protocol/records.js';
import { optionCheck } from '../warnings.js';
import type { Frame } from './inbox.js';

export interface CallOptions {
  readonly signal?: AbortSignal | undefined;
  /** Counted from the end of the wait that a poll asks for. */
  readonly timeoutMs?: number | undefined;
}

export const checkCallOptions = optionCheck<CallOptions>('A call', { signal: true, timeoutMs: true });

/** One request and how to read its reply, apart from any connection. */
export interface Call<T> {
  readonly operation: number;
  readonly code: number;
  readonly context?: PartitionContext | undefined;
  /** How long the broker may hold it. */
  readonly waitMs?: number;
  /** The broker holds it with no limit of its own, so a caller that gives up must cancel it. */
  readonly isHeld?: boolean;
  /** The broker may read nothing else on the connection until it has answered. */
  readonly mayBlock?: boolean;
  /** Waiting for it does not keep the process alive. */
  readonly isIdle?: boolean;
  /** Asks the broker to answer now. */
  readonly stopWaiting?: AbortSignal | undefined;
  /** Who is waited for, if that is not the broker. A timeout's message starts with it. */
  readonly awaited?: string;
  /** Running it twice does no harm. */
  readonly repeatable: boolean;
  /** An older broker cannot store it. */
  readonly needsKeyedFrames?: boolean;
  write(writer: Writer): void;
  /** Follows what `write` wrote, and is borrowed until the call settles. */
  readonly attachment?: Uint8Array;
  read(frame: Frame): T;
}
