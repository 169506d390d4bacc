/** The calls whose layouts are in the protocol's table. */
import { type CommandLayout, layoutsOf } from '../../protocol/command-layouts.js';
import type {
  Command,
  CommandKind,
  Commands,
  Options,
  OptionValue,
  Results,
} from '../../protocol/commands.js';
import { type Dialect, Dialects } from '../../protocol/dialects.js';
import type { Call } from '../connection/call.js';
import { invalidArgument } from '../errors.js';

/** Keyed as `describeOptions` lists them. Sizes and durations may be text, such as `1 GiB` or `7 days`. */
export type OptionsToSet = Readonly<
  Record<string, string | number | boolean | Uint8Array | OptionValue | undefined>
>;

export interface OptionUpdate {
  readonly options?: OptionsToSet | undefined;
  /** Keys that go back to their defaults. */
  readonly resetOptions?: readonly string[] | undefined;
}

function optionValue(key: string, value: NonNullable<OptionsToSet[string]>): OptionValue {
  if (typeof value === 'string') return { kind: 'string', value };
  if (typeof value === 'number') return { kind: 'u64', value };
  if (typeof value === 'boolean') return { kind: 'bool', value };
  if (value instanceof Uint8Array) return { kind: 'raw', value };
  if (typeof value?.kind === 'string') return value;
  throw invalidArgument(`The option ${JSON.stringify(key)} must be a string, number, boolean or bytes.`);
}

export function optionsFrom(options: OptionsToSet = {}): Options {
  const entries = new Map<string, OptionValue>();
  for (const [key, value] of Object.entries(options)) {
    if (value !== undefined) entries.set(key, optionValue(key, value));
  }
  return entries;
}

export function changesFrom({ options, resetOptions = [] }: OptionUpdate) {
  return { options: optionsFrom(options), resetOptions, refusesCreateOnlyOptions: true };
}

const HARMLESS_TO_REPEAT = /^(get|describe|inspect|ping|flush|syncGroup|joinGroup|countMessages)/;
const HELD: readonly CommandKind[] = ['request', 'takeRequests', 'watchGroup', 'watchCluster'];
const PROMPT = /^(get(?!Snapshot)|describe|ping|syncGroup|commit|reply|attachSession)/;

const layoutIn = (dialect: Dialect, kind: CommandKind) =>
  layoutsOf(dialect).byKind.get(kind) as CommandLayout;

export function declaredCall<Kind extends CommandKind>(
  kind: Kind,
  fields: Omit<Commands[Kind], 'kind'>,
): Call<Results[Kind]> {
  const { operation, code, request } = layoutIn(Dialects.galgo, kind);
  return {
    operation,
    code,
    repeatable: HARMLESS_TO_REPEAT.test(kind),
    isHeld: HELD.includes(kind),
    mayBlock: !HELD.includes(kind) && !PROMPT.test(kind),
    write: (writer) => request.write(writer, { kind, ...fields } as Command),
    read: ({ reader, dialect }) => layoutIn(dialect, kind).reply.read(reader) as Results[Kind],
  };
}
