import { closest } from 'fastest-levenshtein';

/** Keys may come from data, so only this many are remembered, and warned of. */
const MAX_UNKNOWN_OPTIONS = 100;
const unknownOptions = new Set<string>();

export type WarningCode = 'GALGO_UNKNOWN_OPTION' | 'GALGO_REWOUND' | 'GALGO_SKIPPED' | 'GALGO_TABLE';

export function warn(code: WarningCode, message: string): void {
  process.emitWarning(message, { type: 'GalgoWarning', code });
}

/** The compiler keeps such a list complete. */
export type OptionNames<Options> = Readonly<Record<keyof Options, true>>;

/** Makes a check that warns, once for each, of keys that `owner` does not have. An error would break programs. */
export function optionCheck<Options>(owner: string, names: OptionNames<Options>): (given: unknown) => void {
  const known = new Set(Object.keys(names));
  return (given) => {
    if (typeof given !== 'object') return;
    for (const key in given) {
      if (known.has(key) || given[key as keyof object] === undefined) continue;
      const problem = `${owner} has no option ${JSON.stringify(key.slice(0, 64))}, so it is ignored.`;
      if (unknownOptions.has(problem) || unknownOptions.size >= MAX_UNKNOWN_OPTIONS) continue;
      unknownOptions.add(problem);
      warn('GALGO_UNKNOWN_OPTION', `${problem} The nearest is ${nearest(key, [...known])}.`);
    }
  };
}

/** A name with a missing or a spare part, as in `timeout` or `groupId`, is nearer than its edits make it. */
function nearest(key: string, names: readonly string[]): string {
  const wanted = key.toLowerCase();
  const lowered = names.map((name) => name.toLowerCase());
  const akin = lowered.filter((name) => name.includes(wanted.replace(/s$/, '')) || wanted.includes(name));
  return names[lowered.indexOf(closest(wanted, akin.length > 0 ? akin : lowered))] as string;
}
