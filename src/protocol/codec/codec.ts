/** Building blocks for layouts that are declared once and work in both directions. */
import { BrokerError, type StatusName } from '../errors.js';
import { malformed, type Reader } from './reader.js';
import type { Writer } from './writer.js';

export interface Codec<T> {
  read(reader: Reader): T;
  write(writer: Writer, value: T): void;
}

function scalar(type: 'u8' | 'u16' | 'u32' | 'u64'): Codec<number> {
  return { read: (reader) => reader[type](), write: (writer, value) => writer[type](value) };
}

export const u8 = scalar('u8');
export const u16 = scalar('u16');
export const u32 = scalar('u32');
export const u64 = scalar('u64');

export const f32: Codec<number> = {
  read: (reader) => reader.view.getFloat32(reader.skip(4), true),
  write(writer, value) {
    const at = writer.reserve(4);
    writer.view.setFloat32(at, value, true);
  },
};

export const flag: Codec<boolean> = {
  read: (reader) => reader.flag(),
  write: (writer, value) => writer.flag(value),
};

function text(lengthCodec: Codec<number>, maxBytes: number): Codec<string> {
  return {
    read: (reader) => reader.text(lengthCodec.read(reader)),
    write(writer, value) {
      const length = Buffer.byteLength(value);
      if (length > maxBytes) throw malformed(`A name or text may have ${maxBytes} bytes, not ${length}.`);
      lengthCodec.write(writer, length);
      writer.text(value, length);
    },
  };
}

/** It may be empty here: the command that takes a name refuses that with its own error. */
export const name = text(u8, 0xff);
export const longText = text(u32, 0xffff_ffff);

export const remainingBytes: Codec<Uint8Array> = {
  read: (reader) => reader.copy(reader.remainingBytes),
  write: (writer, value) => writer.raw(value),
};

/** A field that takes no bytes. */
export function constant<T>(value: T): Codec<T> {
  return { read: () => value, write() {} };
}

export const nothing = constant(undefined);

export function mapped<Wire, T>(
  codec: Codec<Wire>,
  from: (wire: Wire) => T,
  to: (value: T) => Wire,
): Codec<T> {
  return {
    read: (reader) => from(codec.read(reader)),
    write: (writer, value) => codec.write(writer, to(value)),
  };
}

/** One byte that numbers `names` from `first`. */
export function oneOf<const Name extends string>(
  what: string,
  first: number,
  names: readonly Name[],
  code: StatusName = 'invalidCommand',
): Codec<Name> {
  const refuse = (value: unknown): never => {
    throw new BrokerError(code, `The ${what} must be one of ${names.join(', ')}, not ${String(value)}.`);
  };
  return mapped(
    u8,
    (number) => names[number - first] ?? refuse(number),
    (value) => (names.includes(value) ? names.indexOf(value) + first : refuse(value)),
  );
}

export type Fields<T> = { readonly [Key in keyof T]: Codec<T[Key]> };

/** The fields, in the order in which they are written down. */
export function struct<T extends object>(fields: Fields<T>): Codec<T> {
  const keys = Object.keys(fields) as (keyof T)[];
  return {
    read(reader) {
      const value = {} as T;
      for (const key of keys) value[key] = fields[key].read(reader);
      return value;
    },
    write(writer, value) {
      for (const key of keys) fields[key].write(writer, value[key]);
    },
  };
}

/** The fields of `head`, then those of `tail`, as one object. */
export function joined<Head extends object, Tail extends object>(
  head: Codec<Head>,
  tail: Codec<Tail>,
): Codec<Head & Tail> {
  return {
    read: (reader) => ({ ...head.read(reader), ...tail.read(reader) }),
    write(writer, value) {
      head.write(writer, value);
      tail.write(writer, value);
    },
  };
}

/** A flag, then the value if it is set. */
export function optional<T>(codec: Codec<T>): Codec<T | undefined> {
  return {
    read: (reader) => (reader.flag() ? codec.read(reader) : undefined),
    write(writer, value) {
      writer.flag(value !== undefined);
      if (value !== undefined) codec.write(writer, value);
    },
  };
}

/** The value, or no bytes at all. */
export function orEmpty<T>(codec: Codec<T>): Codec<T | undefined> {
  return {
    read: (reader) => (reader.remainingBytes === 0 ? undefined : codec.read(reader)),
    write(writer, value) {
      if (value !== undefined) codec.write(writer, value);
    },
  };
}

/** The list grows as items are read, so a count larger than the bytes allocates nothing. */
export function counted<T>(count: Codec<number>, item: Codec<T>): Codec<readonly T[]> {
  return {
    read(reader) {
      const items: T[] = [];
      for (let left = count.read(reader); left > 0; left--) items.push(item.read(reader));
      return items;
    },
    write(writer, items) {
      count.write(writer, items.length);
      for (const value of items) item.write(writer, value);
    },
  };
}

export function untilEnd<T>(item: Codec<T>): Codec<readonly T[]> {
  return {
    read(reader) {
      const items: T[] = [];
      while (reader.remainingBytes > 0) items.push(item.read(reader));
      return items;
    },
    write(writer, items) {
      for (const value of items) item.write(writer, value);
    },
  };
}

/** A u32 length, then a value that fills exactly that many bytes. */
export function sized<T>(codec: Codec<T>): Codec<T> {
  return {
    read(reader) {
      const outerEnd = reader.end;
      const startAt = reader.skip(reader.u32());
      reader.over(reader.bytes, startAt, reader.at);
      const value = codec.read(reader);
      reader.expectEnd();
      reader.end = outerEnd;
      return value;
    },
    write(writer, value) {
      const lengthAt = writer.reserve(4);
      codec.write(writer, value);
      writer.closeLength(lengthAt);
    },
  };
}
