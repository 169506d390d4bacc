/** Reads what JavaScript's `WebAssembly` does not tell, and lowers a module's limits before it is compiled. */
import { z } from 'zod/v3';
import { formatSize } from '../config/quantities.js';
import { ABI_MODULE, AppError, type CallName, HOST_CALLS, PAGE_BYTES, wordCount } from './abi.js';

export const ENTRYPOINTS_SECTION = 'galgo.entrypoints';
const MAX_TABLE_ENTRIES = 65_536;
const Section = { custom: 0, type: 1, import: 2, function: 3, table: 4, memory: 5, export: 7 } as const;
const VALUE_TYPES: Record<number, string> = {
  127: 'i32',
  126: 'i64',
  125: 'f32',
  124: 'f64',
  123: 'v128',
  112: 'funcref',
  111: 'externref',
};

/** Each is a list of types with commas between. */
interface Signature {
  readonly parameters: string;
  readonly results: string;
}

export interface ModuleFacts {
  /** The exported ones. */
  readonly functions: ReadonlyMap<string, Signature>;
  readonly entrypoints: readonly string[];
  /** The types of arguments, where the module states them. */
  readonly declared: ReadonlyMap<string, readonly string[]>;
}

const refusal = (why: string) => new AppError('invalid', `The module cannot run: ${why}.`);

class BinaryReader {
  readonly bytes: Uint8Array;
  at = 0;

  constructor(bytes: Uint8Array) {
    this.bytes = bytes;
  }

  u32(): number {
    for (let value = 0, scale = 1; ; scale *= 128) {
      const byte = this.bytes[this.at++] ?? 0;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }

  sized(): Uint8Array {
    const length = this.u32();
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  name(): string {
    return new TextDecoder().decode(this.sized());
  }

  list<Item>(read: () => Item): Item[] {
    return Array.from({ length: this.u32() }, read);
  }
}

function leb(value: number): number[] {
  return value < 128 ? [value] : [(value & 127) | 128, ...leb(value >>> 7)];
}

function encodeSection(id: number, body: Uint8Array): Buffer {
  return Buffer.concat([Uint8Array.of(id, ...leb(body.length)), body]);
}

export function customSection(name: string, text: string): Buffer {
  return encodeSection(
    Section.custom,
    Buffer.concat([Uint8Array.from(leb(name.length)), Buffer.from(name + text)]),
  );
}

function* sectionsOf(bytes: Uint8Array) {
  const reader = new BinaryReader(bytes);
  for (reader.at = 8; reader.at < bytes.length; ) {
    const startAt = reader.at;
    const id = reader.u32();
    const body = new BinaryReader(reader.sized());
    yield { id, body, startAt, endAt: reader.at };
  }
}

function readSignature(body: BinaryReader): Signature {
  // Collected structs and arrays live outside the memory, where no cap would hold them.
  const collected = () => refusal('it uses the types of WebAssembly GC');
  const types = () =>
    body
      .list(() => {
        const type = VALUE_TYPES[body.u32()];
        if (type === undefined) throw collected();
        return type;
      })
      .join(', ');
  if (body.u32() !== 0x60) throw collected();
  return { parameters: types(), results: types() };
}

function capLimits(body: BinaryReader, cap: number, tooLarge: (initial: number) => string): number[] {
  const flags = body.u32();
  if (flags > 1) throw refusal('its memory or table is shared, or of 64 bits');
  const initial = body.u32();
  if (initial > cap) throw refusal(tooLarge(initial));
  return [1, ...leb(initial), ...leb(Math.min(cap, flags === 1 ? body.u32() : cap))];
}

function capSection(id: number, body: BinaryReader, maxBytes: number): Buffer {
  const count = body.u32();
  if (count > 1) throw refusal('it has more than one memory or table');
  if (count === 0) return encodeSection(id, body.bytes);
  if (id === Section.memory) {
    const tooLarge = (pages: number) =>
      `it starts with ${formatSize(pages * PAGE_BYTES)} of memory, and the limit is ${formatSize(maxBytes)}`;
    return encodeSection(
      id,
      Uint8Array.of(1, ...capLimits(body, Math.floor(maxBytes / PAGE_BYTES), tooLarge)),
    );
  }
  const type = body.u32();
  if (VALUE_TYPES[type] === undefined) throw refusal('its table is of an unusual type');
  const tooLarge = () => `its table has more than ${MAX_TABLE_ENTRIES} entries`;
  return encodeSection(id, Uint8Array.of(1, type, ...capLimits(body, MAX_TABLE_ENTRIES, tooLarge)));
}

/** The module, with a memory of its own that cannot grow past `maxBytes`, and a small table. */
export function capMemory(bytes: Uint8Array<ArrayBuffer>, maxBytes: number): Uint8Array<ArrayBuffer> {
  if (!WebAssembly.validate(bytes)) throw refusal('it is not valid WebAssembly');
  const pieces: Uint8Array[] = [];
  let copiedTo = 0;
  for (const { id, body, startAt, endAt } of sectionsOf(bytes)) {
    if (id === Section.type) body.list(() => readSignature(body));
    if (id !== Section.memory && id !== Section.table) continue;
    pieces.push(bytes.subarray(copiedTo, startAt), capSection(id, body, maxBytes));
    copiedTo = endAt;
  }
  return new Uint8Array(Buffer.concat([...pieces, bytes.subarray(copiedTo)]));
}

function readImport(body: BinaryReader, types: readonly Signature[]): Signature {
  const [from, name] = [body.name(), body.name()];
  const what = JSON.stringify(`${from}.${name}`.slice(0, 100));
  if (from !== ABI_MODULE || !Object.hasOwn(HOST_CALLS, name) || body.u32() !== 0) {
    const hint =
      from === 'env' ? ". In place of console, Date.now and Math.random, use galgo/guest's log and now" : '';
    throw refusal(`it imports ${what}, which is not a host call of ${ABI_MODULE} in this release${hint}`);
  }
  const signature = types[body.u32()] as Signature;
  const parameters = Array(wordCount(HOST_CALLS[name as CallName]))
    .fill('i32')
    .join(', ');
  if (signature.parameters === parameters && signature.results === 'i32') return signature;
  throw refusal(`${what} takes (${parameters}) and returns i32, but is imported otherwise`);
}

function readDeclared(body: BinaryReader): Map<string, string[]> {
  try {
    const written = JSON.parse(new TextDecoder().decode(body.bytes.subarray(body.at)));
    return new Map(Object.entries(z.record(z.array(z.string().max(16)).max(1000)).parse(written)));
  } catch {
    throw refusal(`its section ${ENTRYPOINTS_SECTION} is not a JSON object of lists of types`);
  }
}

const OWN_EXPORTS = new Map([
  ['galgo_alloc', '(i32) i32'],
  ['galgo_failure', '() i64'],
  ['_initialize', '() '],
]);

/** Checks a module from `capMemory` against the ABI. */
export function readFacts(bytes: Uint8Array): ModuleFacts {
  let types: Signature[] = [];
  let byIndex: Signature[] = [];
  let declared = new Map<string, string[]>();
  let hasMemory = false;
  const functions = new Map<string, Signature>();
  for (const { id, body } of sectionsOf(bytes)) {
    if (id === Section.type) types = body.list(() => readSignature(body));
    else if (id === Section.import) byIndex = body.list(() => readImport(body, types));
    else if (id === Section.function)
      byIndex = byIndex.concat(body.list(() => types[body.u32()] as Signature));
    else if (id === Section.custom && body.name() === ENTRYPOINTS_SECTION) declared = readDeclared(body);
    else if (id === Section.export) {
      for (const [name, kind, index] of body.list(() => [body.name(), body.u32(), body.u32()] as const)) {
        if (kind === 0) functions.set(name, byIndex[index] as Signature);
        hasMemory ||= kind === 2 && name === 'memory';
      }
    }
  }
  if (!hasMemory || !functions.has('galgo_alloc')) throw refusal('it must export memory and galgo_alloc');
  for (const [name, expected] of OWN_EXPORTS) {
    const found = functions.get(name);
    if (found && `(${found.parameters}) ${found.results}` !== expected) {
      throw refusal(`its export ${name} must be of the type ${expected.trim()}`);
    }
  }
  return { functions, entrypoints: [...functions.keys()].filter((name) => !OWN_EXPORTS.has(name)), declared };
}
