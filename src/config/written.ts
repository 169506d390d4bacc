import { closest } from 'fastest-levenshtein';
import { ConfigError } from './config-error.js';
import { ALL_SETTINGS, SETTINGS, type SettingValues } from './settings.js';

/** What the user wrote, by `section.key`, and where: a file's path or a variable's name. */
export type Written = ReadonlyMap<string, { readonly value: unknown; readonly origin: string }>;

const NAMES = ALL_SETTINGS.map(({ name }) => name);

function isTable(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

function quote(value: unknown): string {
  const text = typeof value === 'object' || typeof value === 'string' ? JSON.stringify(value) : String(value);
  return text.length > 80 ? `${text.slice(0, 80)}…` : text;
}

/** Flattens a parsed file, refusing any section or key that is not in the table. */
export function writtenIn(document: unknown, origin: string): Written {
  const sections = `The sections are ${Object.keys(SETTINGS).join(', ')}.`;
  if (!isTable(document)) throw new ConfigError(`${origin}: expected sections of settings. ${sections}`);
  const written = new Map<string, { value: unknown; origin: string }>();
  for (const [section, keys] of Object.entries(document)) {
    if (keys === undefined) continue;
    if (!isTable(keys)) {
      throw new ConfigError(
        `${origin}: ${quote(section)} must be a section, or a key inside one. ${sections}`,
      );
    }
    const known = ALL_SETTINGS.filter((setting) => setting.section === section).map(({ key }) => key);
    if (known.length === 0)
      throw new ConfigError(`${origin}: unknown section ${quote(section)}. ${sections}`);
    for (const [key, value] of Object.entries(keys)) {
      const name = `${section}.${key}`;
      if (!known.includes(key)) {
        const misplaced = NAMES.find((other) => other.endsWith(`.${key}`));
        throw new ConfigError(
          `${origin}: unknown key ${quote(name)}. Did you mean ${misplaced ?? closest(name.toLowerCase(), NAMES)}? ` +
            `The keys of [${section}] are ${known.join(', ')}.`,
        );
      }
      if (value !== undefined) written.set(name, { value, origin });
    }
  }
  return written;
}

export function badValue(written: Written, name: string, allowed: string): ConfigError {
  const { value, origin } = written.get(name) ?? { value: 'auto', origin: 'built-in defaults' };
  return new ConfigError(`${origin}: ${name} is ${quote(value)}, but it must be ${allowed}.`);
}

export function checkValues(written: Written): SettingValues {
  const values: Record<string, Record<string, unknown>> = {};
  for (const { section, key, name, schema, allowed, byDefault } of ALL_SETTINGS) {
    const result = schema.safeParse(written.has(name) ? written.get(name)?.value : byDefault);
    if (!result.success) throw badValue(written, name, allowed);
    values[section] = { ...values[section], [key]: result.data };
  }
  return values as SettingValues;
}
