import { log as write } from './galgo_v1';
import { encode, encodeFields, must } from './runtime';

function record(level: i32, message: string, fields: string[]): void {
  const text = encode(message.length > 4096 ? `${message.slice(0, 4096)}…` : message);
  const pairs = encodeFields(fields);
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
