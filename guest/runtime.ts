/** What every call shares: results, failures and handles. */
import { handle_close, handle_wait } from './galgo_v1';

export const FOREVER: i32 = -1;

export enum Status {
  ok = 0,
  denied = -1,
  badHandle = -2,
  invalid = -3,
  timeout = -4,
  closed = -5,
  notFound = -6,
  exists = -7,
  limit = -8,
  failed = -9,
  stopping = -10,
  mismatch = -11,
}

let given: ArrayBuffer | null = null;
let failure: ArrayBuffer | null = null;
let status: Status = Status.ok;
let statusMessage = '';

export function galgo_alloc(bytes: i32): usize {
  given = new ArrayBuffer(bytes);
  return changetype<usize>(given);
}

export function galgo_failure(): u64 {
  const words = failure;
  return words ? (u64(changetype<usize>(words)) << 32) | u64(words.byteLength) : 0;
}

export function noteAbort(message: string | null, file: string | null, line: u32): void {
  if (changetype<usize>(failure) === 0 && message) {
    const where = file && !file.startsWith('~lib/galgo/') ? ` (${file as string}:${line})` : '';
    failure = String.UTF8.encode(message + where);
  }
}

/** The bytes that the last call gave. */
export function result(): Uint8Array {
  return Uint8Array.wrap(given as ArrayBuffer);
}

/** Half of a surrogate pair becomes U+FFFD, since the host refuses text that is not UTF-8. */
export function encode(text: string): Uint8Array {
  return Uint8Array.wrap(String.UTF8.encode(text, false, String.UTF8.ErrorMode.REPLACE));
}

export function decode(bytes: Uint8Array): string {
  return String.UTF8.decodeUnsafe(bytes.dataStart, bytes.length);
}

/** A name of up to 16 bytes, as the id of a singleton or a schema. */
export function idOf(name: string): Uint8Array {
  const bytes = encode(name);
  if (bytes.length > 16) throw new Error(`The name ${name} is longer than 16 bytes.`);
  const id = new Uint8Array(16);
  id.set(bytes);
  return id;
}

/** Why the last call returned null or false. */
export function lastStatus(): Status {
  return status;
}

export function lastError(): string {
  return statusMessage;
}

/** False for what can happen to a correct program. A mistake in it, or a missing capability, aborts. */
export function succeeded(returned: i32): bool {
  status = returned < 0 ? returned : Status.ok;
  if (returned >= 0) return true;
  if (returned === Status.stopping) statusMessage = 'The application is stopping.';
  else statusMessage = returned === Status.timeout ? 'The time ran out.' : decode(result());
  if (returned >= Status.invalid) throw new Error(statusMessage);
  return false;
}

/** Aborts on any failure. */
export function must(returned: i32): i32 {
  if (!succeeded(returned)) throw new Error(statusMessage);
  return returned;
}

/** False if the time ran out, the source has ended, or the application is stopping. Aborts on other failures. */
export function arrived(returned: i32): bool {
  if (succeeded(returned)) return true;
  if (status === Status.timeout || status === Status.closed || status === Status.stopping) return false;
  throw new Error(statusMessage);
}

/** For the calls that take one text. */
export function withText(call: (at: usize, bytes: i32) => i32, text: string): i32 {
  const bytes = encode(text);
  return call(bytes.dataStart, bytes.length);
}

/** For the calls that take a text and a number. */
export function withTextAnd(call: (at: usize, bytes: i32, word: i32) => i32, text: string, word: i32): i32 {
  const bytes = encode(text);
  return call(bytes.dataStart, bytes.length, word);
}

/** Each is followed by a zero byte, so none may hold one. */
export function encodeFields(fields: string[]): Uint8Array {
  let text = '';
  for (let index = 0; index < fields.length; index++) text += `${fields[index].replaceAll('\0', '\ufffd')}\0`;
  return encode(text);
}

/** Something that the host holds for this application, until it is closed or the application ends. */
export class Resource {
  constructor(readonly handle: i32) {}

  close(): void {
    must(handle_close(this.handle));
  }
}

/** The index of the first that can be read without waiting, or -1. */
export function waitForAny(resources: Resource[], timeoutMs: i32 = FOREVER): i32 {
  const handles = new Int32Array(resources.length);
  for (let index = 0; index < resources.length; index++) handles[index] = resources[index].handle;
  const index = handle_wait(handles.dataStart, handles.byteLength, timeoutMs);
  return arrived(index) ? index : -1;
}
