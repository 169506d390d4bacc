import { type Codec, constant, longText, mapped, name, orEmpty, sized, u8 } from './codec/codec.js';
import { malformed } from './codec/reader.js';
import { BrokerError } from './errors.js';
import type { OptionDescription, Options, OptionValue } from './records.js';
import { readValue, stringKey, type TypedValue, typedValue, valueKind, writeValue } from './typed-values.js';

const MAX_OPTIONS = 1024;
const MAX_OPTIONS_BYTES = 100_000;
const MAX_U64 = 2n ** 64n - 1n;

export const NO_OPTIONS: Options = new Map();
export const noOptions = constant(NO_OPTIONS);

function toOption(typed: TypedValue): OptionValue {
  if (typeof typed.value !== 'bigint') return typed as OptionValue;
  const unlimited = typed.kind === 'u64' && typed.value === MAX_U64;
  return {
    kind: typed.kind,
    value: unlimited ? Number.POSITIVE_INFINITY : Number(typed.value),
  } as OptionValue;
}

/** Wide integers may stay numbers: `writeValue` takes either. */
function fromOption(option: OptionValue): TypedValue {
  return option.kind === 'u64' && option.value >= 2 ** 64
    ? { kind: 'u64', value: MAX_U64 }
    : (option as TypedValue);
}

const optionKey = stringKey("An option's key", 'unsupportedOptionKey');
const optionValue = mapped(typedValue("An option's value", 'invalidOptionValue'), toOption, fromOption);

/** Entries to the end of the body. */
export const options: Codec<Options> = {
  read(reader) {
    const blockBytes = reader.remainingBytes;
    const entries = new Map<string, OptionValue>();
    while (reader.remainingBytes > 0) {
      if (blockBytes > MAX_OPTIONS_BYTES || entries.size === MAX_OPTIONS) {
        throw new BrokerError(
          'optionsBlockTooLarge',
          `Options may have ${MAX_OPTIONS} entries and ${MAX_OPTIONS_BYTES} bytes.`,
        );
      }
      const key = optionKey.read(reader);
      if (entries.has(key)) throw malformed(`The option ${JSON.stringify(key)} is given twice.`);
      entries.set(key, optionValue.read(reader));
    }
    return entries;
  },
  write(writer, entries) {
    for (const [key, value] of entries) {
      optionKey.write(writer, key);
      optionValue.write(writer, value);
    }
  },
};

function defaultOf(kind: OptionValue['kind']): Codec<OptionValue | undefined> {
  return sized(
    orEmpty({
      read: (reader) => toOption(readValue(reader, kind, 'invalidOptionValue')),
      write: (writer, value) => writeValue(writer, fromOption(value), 'invalidOptionValue'),
    }),
  );
}

/** From the lowest bit up. */
const FLAG_NAMES = ['updatable', 'resettable', 'secret', 'readOnly', 'critical'] as const;
type Flags = Record<(typeof FLAG_NAMES)[number], boolean>;

export function optionDescription(hasFlags: boolean): Codec<OptionDescription> {
  const flags = mapped(
    hasFlags ? u8 : constant(0),
    (bits) => Object.fromEntries(FLAG_NAMES.map((flag, bit) => [flag, (bits & (1 << bit)) !== 0])) as Flags,
    (set) => FLAG_NAMES.reduce((bits, flag, bit) => (set[flag] ? bits | (1 << bit) : bits), 0),
  );
  return {
    read(reader) {
      const head = { key: name.read(reader), kind: valueKind.read(reader), ...flags.read(reader) };
      return { ...head, defaultValue: defaultOf(head.kind).read(reader), description: longText.read(reader) };
    },
    write(writer, option) {
      name.write(writer, option.key);
      valueKind.write(writer, option.kind);
      flags.write(writer, option);
      defaultOf(option.kind).write(writer, option.defaultValue);
      longText.write(writer, option.description);
    },
  };
}
