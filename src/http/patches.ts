/** An update's options. Up to Iggy 0.9 they stand under `options`; from 0.10, beside the name and `reset`. */
import { z } from 'zod';
import type { Options } from '../protocol/records.js';
import { checked, options, shortText } from './inputs.js';

export const patchFields = { options, reset: z.array(shortText).max(255).default([]) };

interface Patch {
  readonly options: Options;
  readonly reset: readonly string[];
}

/**
 * Of the keys that `schema` does not name, those in `optionKeys` are options, or all if it is undefined.
 * The rest are ignored, since a client may send back a whole resource with a new name.
 */
export function changesOf(body: Patch, schema: z.ZodObject, optionKeys: readonly string[] | undefined) {
  const beside = Object.entries(body).filter(
    ([key, value]) =>
      value !== null && !Object.hasOwn(schema.shape, key) && (optionKeys?.includes(key) ?? true),
  );
  return {
    options: new Map([...body.options, ...checked(options, Object.fromEntries(beside), 'body')]),
    resetOptions: body.reset,
    refusesCreateOnlyOptions: false,
  };
}
