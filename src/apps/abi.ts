/** Version 1 of what a guest may call. Calls may be added; nothing here may change. See docs/application-abi.md. */
import type { CapabilityName } from './capabilities.js';

export const ABI_MODULE = 'galgo_v1';

/** What a call returns in place of its result. */
export const Status = {
  denied: -1,
  badHandle: -2,
  invalid: -3,
  timeout: -4,
  closed: -5,
  notFound: -6,
  exists: -7,
  limit: -8,
  failed: -9,
  stopping: -10,
  mismatch: -11,
} as const;

/** Something that a guest, or whoever started it, got wrong. */
export class AppError extends Error {
  readonly status: keyof typeof Status;

  constructor(status: keyof typeof Status, message: string) {
    super(message);
    this.status = status;
  }
}

export const badHandle = (handle: number, kind: string) =>
  new AppError('badHandle', `${handle} is not the handle of ${kind} that this application holds.`);

export const PAGE_BYTES = 65_536;
export const MAX_TEXT_BYTES = 64 * 1024;
export const MAX_BYTES = 16 * 1024 * 1024;
/** Of a request, a reply, an HTTP body or one write to QUIC, which wait outside the guest's memory. */
export const MAX_BODY_BYTES = 1024 * 1024;

export function checkBody(body: Uint8Array): Uint8Array {
  if (body.length <= MAX_BODY_BYTES) return body;
  throw new AppError('limit', `A body may have ${MAX_BODY_BYTES} bytes, not ${body.length}.`);
}

/** An id of 16 bytes, in hexadecimal. */
export function idOf(bytes: Uint8Array, what: string): string {
  if (bytes.length === 16) return Buffer.from(bytes).toString('hex');
  throw new AppError('invalid', `${what} has 16 bytes, not ${bytes.length}.`);
}

/** A result that starts with a number. */
export function afterWord(word: number, ...rest: Uint8Array[]): Uint8Array {
  return Buffer.concat([new Uint8Array(Int32Array.of(word).buffer), ...rest]);
}

/** `text` and `bytes` are a pointer and a length. A `timeout` is milliseconds, or negative for none. */
export interface ParameterTypes {
  handle: number;
  i32: number;
  timeout: number;
  text: string;
  bytes: Uint8Array;
}

export interface HostCall {
  /** Any one of them will do. */
  readonly needs: readonly CapabilityName[];
  readonly parameters: readonly (keyof ParameterTypes)[];
}

const call = <const Parameters extends HostCall['parameters']>(
  needs: CapabilityName | readonly CapabilityName[],
  ...parameters: Parameters
) => ({ needs: typeof needs === 'string' ? [needs] : needs, parameters });

/** Those by which a guest can come to hold a handle. */
const HOLDERS = [
  'channel-lifecycle',
  'channel-read',
  'channel-write',
  'process-lifecycle',
  'singleton-registry',
  'singleton-lookup',
  'directory-registry',
  'directory-lookup',
  'wiring',
  'topic-read',
  'topic-write',
  'request-serve',
  'request-make',
  'http-bind',
  'http-connect',
  'quic-bind',
  'quic-connect',
  'tls-server',
  'tls-client',
] as const;

export const HOST_CALLS = {
  log: call('log', 'i32', 'text', 'text'),
  time_now: call('time'),
  time_sleep: call('time', 'timeout'),
  handle_wait: call(HOLDERS, 'bytes', 'timeout'),
  handle_close: call(HOLDERS, 'handle'),

  topic_reader: call('topic-read', 'text', 'text', 'i32'),
  topic_keyed_reader: call('topic-read', 'text', 'text', 'i32'),
  topic_read: call('topic-read', 'handle', 'timeout'),
  topic_commit: call('topic-read', 'handle'),
  topic_writer: call('topic-write', 'text'),
  topic_write: call('topic-write', 'handle', 'i32', 'bytes', 'bytes'),
  topic_write_keyed: call('topic-write', 'handle', 'i32', 'bytes', 'bytes'),

  request_server: call('request-serve', 'text'),
  request_accept: call(['request-serve', 'wiring'], 'handle', 'timeout'),
  request_reply: call(['request-serve', 'wiring'], 'handle', 'i32', 'bytes'),
  request_client: call('request-make', 'text'),
  request_send: call(['request-make', 'wiring'], 'handle', 'bytes', 'i32'),
  request_result: call(['request-make', 'wiring'], 'handle', 'timeout'),

  channel_create: call('channel-lifecycle', 'i32', 'i32'),
  channel_share: call('channel-lifecycle', 'handle'),
  channel_attach: call('channel-lifecycle', 'bytes'),
  channel_drain: call('channel-lifecycle', 'handle'),
  channel_delete: call('channel-lifecycle', 'handle'),
  channel_reader: call('channel-read', 'handle'),
  channel_read: call('channel-read', 'handle', 'timeout'),
  channel_write: call('channel-write', 'handle', 'bytes', 'timeout'),

  process_start: call('process-lifecycle', 'text'),
  process_stop: call('process-lifecycle', 'handle'),
  process_result: call('process-lifecycle', 'handle', 'timeout'),

  singleton_register: call('singleton-registry', 'bytes', 'handle'),
  singleton_lookup: call('singleton-lookup', 'bytes'),
  directory_insert: call('directory-registry', 'text', 'handle'),
  directory_get: call('directory-lookup', 'text'),
  directory_list: call('directory-lookup', 'text'),
  wire: call('wiring', 'text', 'bytes', 'i32'),

  tls_server: call('tls-server', 'text'),
  tls_client: call('tls-client', 'text'),
  listener_port: call(['http-bind', 'quic-bind'], 'handle'),
  http_bind: call('http-bind', 'text', 'handle'),
  http_accept: call('http-accept', 'handle', 'timeout'),
  http_connect: call('http-connect', 'text', 'handle'),
  http_read: call('http-read', 'handle', 'timeout'),
  http_write: call('http-write', 'handle', 'text', 'bytes'),
  quic_bind: call('quic-bind', 'text', 'handle'),
  quic_accept: call('quic-accept', 'handle', 'timeout'),
  quic_connect: call('quic-connect', 'text', 'handle'),
  quic_read: call('quic-read', 'handle', 'timeout'),
  quic_write: call('quic-write', 'handle', 'bytes'),
  quic_finish: call('quic-write', 'handle'),
} as const satisfies Record<string, HostCall>;

export type CallName = keyof typeof HOST_CALLS;

type ValuesOf<Kinds extends HostCall['parameters']> = {
  -readonly [Index in keyof Kinds]: ParameterTypes[Kinds[Index]];
};
export type ArgumentsOf<Name extends CallName> = ValuesOf<(typeof HOST_CALLS)[Name]['parameters']>;

/** These run on the guest's own thread, and the rest on the supervisor's. */
export type LocalCallName = 'time_now' | 'time_sleep' | 'handle_wait' | 'channel_read' | 'channel_write';

/** How many i32 values the WebAssembly function takes. */
export function wordCount({ parameters }: HostCall): number {
  return parameters.reduce((count, kind) => count + (kind === 'text' || kind === 'bytes' ? 2 : 1), 0);
}

/** What `topic_read` gives. A record is followed by its payload and then its headers. */
export const ReadBatch = { partitionAt: 0, countAt: 4, sizeBytes: 8 } as const;
export const ReadRecord = {
  payloadBytesAt: 0,
  headersBytesAt: 4,
  offsetAt: 8,
  timestampAt: 16,
  sizeBytes: 24,
} as const;
/** What `topic_write` takes, one after another. */
export const WrittenRecord = { payloadBytesAt: 0, headersBytesAt: 4, sizeBytes: 8 } as const;

/** In a keyed record, read or written, an i32 follows those fields: the length of the key, which follows the headers. */
export const KEY_LENGTH_BYTES = 4;
/** In a keyed record, the length of a tombstone's payload, or of a key that is not there. */
export const ABSENT = -1;

/** The choice that a guest's number stands for. */
export function chosen<Choice>(choices: readonly Choice[], index: number, what: string): Choice {
  const choice = choices[index];
  if (choice !== undefined) return choice;
  throw new AppError('invalid', `${what} is a number from 0 to ${choices.length - 1}, not ${index}.`);
}
