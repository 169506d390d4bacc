/** The broker replaces a user's permissions whole. A draft holds only what was edited, to lay over the newest. */
import type { Flags, Permissions } from '../../api/types.js';

export interface Draft {
  readonly before: Permissions;
  readonly after: Permissions;
}

const flagsIn = (value: unknown) => (value ?? {}) as Flags;
const isScope = (value: unknown) => typeof value === 'object' && value !== null;
const keysOf = (...values: unknown[]) => [...new Set(values.flatMap((value) => Object.keys(flagsIn(value))))];

/** A flag that is off equals one that is left out. A stream or topic counts by being there, as the editor lists it. */
function isSame(one: unknown, other: unknown): boolean {
  if (!isScope(one) && !isScope(other)) return !one === !other;
  return keysOf(one, other).every((key) => isSameAt(key, flagsIn(one)[key], flagsIn(other)[key]));
}

const isSameAt = (key: string, one: unknown, other: unknown) =>
  !(/^\d+$/.test(key) && isScope(one) !== isScope(other)) && isSame(one, other);

function merged(current: unknown, before: unknown, after: unknown): Flags {
  const entries = keysOf(current, before, after).map((key) => {
    const [theirs, old, mine] = [current, before, after].map((each) => flagsIn(each)[key]);
    if (isSameAt(key, old, mine)) return [key, theirs];
    return [key, isScope(mine) ? merged(theirs, old, mine) : mine];
  });
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

export const grantTheSame: (one: Permissions, other: Permissions) => boolean = isSame;

export const withEdits = (current: Permissions, { before, after }: Draft) =>
  merged(current, before, after) as unknown as Permissions;
