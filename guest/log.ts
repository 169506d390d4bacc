import { log as write } from './galgo_v1';
import { encode, encodeFields, must } from './runtime';

const MAX_RECORD_CHARACTERS = 8192;
const MAX_MESSAGE_CHARACTERS = 4096;

function cut(text: string, length: i32): string {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}

/** Fields often hold what came from outside, so their length must not end the application. */
function fitted(fields: string[], room: i32): string[] {
  let length = 0;
  for (let index = 0; index < fields.length; index++) length += fields[index].length + 1;
  if (length <= room) return fields;
  // Each also takes a mark of its cut, and the zero that ends it.
  const share = room / fields.length - 2;
  const shorter: string[] = [];
  for (let index = 0; index < fields.length; index++) shorter.push(cut(fields[index], share));
  return shorter;
}

function record(level: i32, message: string, fields: string[]): void {
  const kept = cut(message, MAX_MESSAGE_CHARACTERS);
  const text = encode(kept);
  const pairs = encodeFields(fitted(fields, MAX_RECORD_CHARACTERS - kept.length));
  must(write(level, text.dataStart, text.length, pairs.dataStart, pairs.length));
}

/** `fields` are names and values in turn. */
export namespace log {
  export function trace(message: string, fields: string[] = []): void {
    record(0, message, fields);
  }

  export function debug(message: string, fields: string[] = []): void {
    record(1, message, fields);
  }

  export function info(message: string, fields: string[] = []): void {
    record(2, message, fields);
  }

  export function warn(message: string, fields: string[] = []): void {
    record(3, message, fields);
  }

  export function error(message: string, fields: string[] = []): void {
    record(4, message, fields);
  }
}
