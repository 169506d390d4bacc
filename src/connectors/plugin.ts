/** What a plugin implements, and what it is given. */
import type { HeadersToSend } from '../client/messages/headers.js';

/** How a message's payload holds a record's value. */
export type Format = 'json' | 'text' | 'bytes';

export interface ConnectorRecord {
  /** What `parseJson` gives, a string or bytes, as the connector's format says. Replace it, never change it. */
  readonly value: unknown;
  readonly headers?: HeadersToSend | undefined;
  /** It is stored with the message, and picks its partition. */
  readonly key?: string | undefined;
  /** A key that is not UTF-8. It counts only if there is no `key`. */
  readonly binaryKey?: Uint8Array | undefined;
  /** A tombstone, which deletes its key. Its value is null. */
  readonly deleted?: boolean | undefined;
}

export interface SinkRecord extends ConnectorRecord {
  readonly partitionId: number;
  /** After a power cut or a restore it may name another message. With `timestamp`, it names only this one. */
  readonly offset: number;
  /** Microseconds since the Unix epoch, by the broker's clock. */
  readonly timestamp: number;
}

/** The record is at fault, so trying again cannot help. Any other error is taken for an outage. */
export class BadRecord extends Error {
  // Known by its name, since a plugin may import another copy of this package.
  override readonly name = 'BadRecord';
}

export const isBadRecord = (error: unknown): error is Error =>
  error instanceof Error && error.name === 'BadRecord';

export interface PluginContext {
  /** The connector's. */
  readonly name: string;
  /** The folder of the connectors' file, where relative paths start. */
  readonly directory: string;
  readonly format: Format;
  readonly batchCount: number;
  readonly maxRecordBytes: number;
  /** How long each call of the plugin may take. */
  readonly timeoutMs: number;
  /** Aborted when the plugin is closed, as it is after a call that took too long. */
  readonly signal: AbortSignal;
  log(level: 'info' | 'warn', message: string): void;
}

export interface SourceContext<Position = unknown> extends PluginContext {
  /** The last one stored. Reading goes on after it. */
  readonly position: Position | undefined;
}

/** Input that could not be made a record. It goes to the dead-letter topic. */
export interface RejectedInput {
  readonly payload: string | Uint8Array;
  readonly reason: string;
}

export interface SourceBatch<Position = unknown> {
  readonly records: readonly ConnectorRecord[];
  readonly rejected?: readonly RejectedInput[] | undefined;
  /** Plain JSON. It is stored once the broker has the whole batch. */
  readonly position?: Position | undefined;
  /** True to be asked again at once, and not after the poll interval. */
  readonly hasMore?: boolean | undefined;
  /** A sentence on what is missing, such as its file. The connector is shown as standing by, with this reason. */
  readonly waitingFor?: string | undefined;
}

type Awaitable<T> = T | Promise<T>;

export interface Source<Position = unknown> {
  read(): Awaitable<SourceBatch<Position>>;
  /** How much is still to be read. */
  lag?(): Awaitable<number>;
  /** What `lag` counts. Default `records`. */
  readonly lagUnit?: string;
  close?(): unknown;
}

export interface Sink {
  /** Resolves once the target has them all. After a `BadRecord` it is given each half, to find the culprit. */
  write(records: readonly SinkRecord[]): Awaitable<void>;
  /** The most records that one `write` takes. */
  readonly maxCount?: number;
  /** True to be given tombstones, in order with the other records. */
  readonly takesTombstones?: boolean;
  close?(): unknown;
}

/** Returns the record to pass on, or undefined to drop it. If it throws, the record is a dead letter. */
export type Transform = ((record: ConnectorRecord) => ConnectorRecord | undefined) & {
  /** True to be given tombstones, as one that changes keys must be. Otherwise they pass it by. */
  readonly takesTombstones?: boolean;
};

/** A plugin module's exports, or its default export. It needs only the parts that it is used as. */
export interface Plugin<Options = Record<string, unknown>, Position = unknown> {
  source?(options: Options, context: SourceContext<Position>): Awaitable<Source<Position>>;
  sink?(options: Options, context: PluginContext): Awaitable<Sink>;
  transform?(options: Options, context: PluginContext): Awaitable<Transform>;
}
