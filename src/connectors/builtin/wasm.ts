/** A transform in WebAssembly. docs/connectors.md has the interface. */
import { readFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { capMemory } from '../../apps/wasm-binary.js';
import { messageOf } from '../../base/errors.js';
import { formatSize } from '../../config/quantities.js';
import { decodeValue, encodeValue } from '../formats.js';
import { keyOf, withKey } from '../keys.js';
import { BadRecord, type ConnectorRecord, type PluginContext, type Transform } from '../plugin.js';
import { runWithin } from '../time-limits.js';
import type { OptionsOf } from './catalog.js';

const START_TIMEOUT_MS = 5000;

interface Guest {
  readonly memory: WebAssembly.Memory;
  alloc(byteCount: number): number;
  transform(at: number, byteCount: number): bigint;
  transform_key?(at: number, byteCount: number): bigint;
  _initialize?(): void;
}

function instantiate(module: WebAssembly.Module): Guest {
  // AssemblyScript calls this on a failed assertion, and when it is out of memory.
  const abort = () => {
    throw new Error('it aborted');
  };
  const guest = new WebAssembly.Instance(module, { env: { abort } }).exports as unknown as Guest;
  guest._initialize?.();
  return guest;
}

function checkInterface(module: WebAssembly.Module): void {
  const wanted = WebAssembly.Module.imports(module).map((entry) => `${entry.module}.${entry.name}`);
  const refused = wanted.filter((name) => name !== 'env.abort');
  if (refused.length > 0)
    throw new Error(`it imports ${refused.join(', ')}, but a transform gets only env.abort.`);
  const exported = WebAssembly.Module.exports(module);
  for (const [name, kind] of Object.entries({ memory: 'memory', alloc: 'function', transform: 'function' })) {
    if (!exported.some((entry) => entry.name === name && entry.kind === kind)) {
      throw new Error(`it exports no ${kind} named ${name}.`);
    }
  }
}

type Entry = 'transform' | 'transform_key';

function call(guest: Guest, entry: Entry, input: Uint8Array, maxBytes: number): Buffer | undefined {
  const inputAt = guest.alloc(input.length) >>> 0;
  new Uint8Array(guest.memory.buffer, inputAt, input.length).set(input);
  const result = guest[entry]?.(inputAt, input.length);
  if (typeof result !== 'bigint') throw new Error('its result is not an i64');
  if (result === 0n) return undefined;
  if (result === -1n) throw new BadRecord('The WebAssembly transform rejected it.');
  const byteCount = Number(BigInt.asUintN(32, result));
  if (byteCount > maxBytes) throw new Error(`its result is larger than ${formatSize(maxBytes)}`);
  return Buffer.from(
    new Uint8Array(guest.memory.buffer, Number(BigInt.asUintN(32, result >> 32n)), byteCount),
  );
}

export async function transform(options: OptionsOf<'wasm'>, context: PluginContext): Promise<Transform> {
  const { directory, format, maxRecordBytes } = context;
  const path = resolve(directory, options.path);
  let module: WebAssembly.Module;
  let idle: Guest | undefined;
  try {
    module = await WebAssembly.compile(capMemory(await readFile(path), options.max_memory));
    checkInterface(module);
    if (!runWithin(START_TIMEOUT_MS, () => (idle = instantiate(module))))
      throw new Error('it does not finish starting.');
  } catch (error) {
    throw new Error(`Cannot use ${path}: ${messageOf(error)}`);
  }

  /** An instance is used again only after a clean return, since a trap or a timeout leaves it in any state. */
  function run(entry: Entry, input: Uint8Array): Buffer | undefined {
    const used = idle;
    const guest = used ?? instantiate(module);
    idle = undefined;
    try {
      const output = call(guest, entry, input, maxRecordBytes);
      idle = guest;
      return output;
    } catch (error) {
      if (error instanceof BadRecord) {
        idle = guest;
        throw error;
      }
      // Earlier records may have used up its memory, so only a fresh instance can blame this one.
      if (used) return run(entry, input);
      throw new BadRecord(`The WebAssembly transform failed: ${messageOf(error)}.`);
    }
  }

  function withNewValue(record: ConnectorRecord): ConnectorRecord | undefined {
    const output = run('transform', Buffer.from(encodeValue(record.value, format)));
    return output && { ...record, value: decodeValue(output, format) };
  }

  function withNewKeyAndValue(record: ConnectorRecord): ConnectorRecord | undefined {
    const given = keyOf(record);
    if (given === undefined) return withNewValue(record);
    const key = run('transform_key', Buffer.from(given));
    if (key === undefined) return undefined;
    const rekeyed = withKey({ ...record, binaryKey: undefined }, key);
    return record.deleted ? rekeyed : withNewValue(rekeyed);
  }

  return typeof idle?.transform_key === 'function'
    ? Object.assign(withNewKeyAndValue, { takesTombstones: true })
    : withNewValue;
}
