import { randomUUID } from 'node:crypto';
import { compareNumber } from 'lossless-json';
import { asFields, fieldOf, withField, withoutField } from '../fields.js';
import { type Fields, isExactNumber } from '../json.js';
import type { Transform } from '../plugin.js';
import type { OptionsOf } from './catalog.js';

const COMPUTE = { timestamp: () => new Date().toISOString(), uuid: () => randomUUID() };

const onFields =
  (change: (fields: Fields) => Fields): Transform =>
  (record) => ({ ...record, value: change(asFields(record.value)) });

const withFields = (fields: Fields, added: readonly (readonly [string, unknown])[]) =>
  added.reduce((result, [path, value]) => withField(result, path, value), fields);

function add({ fields, computed }: OptionsOf<'add'>): Transform {
  const fixed = Object.entries(fields);
  return onFields((value) =>
    withFields(value, [...fixed, ...computed.map(([path, how]) => [path, COMPUTE[how]()] as const)]),
  );
}

function remove({ fields }: OptionsOf<'delete'>): Transform {
  return onFields((value) => fields.reduce(withoutField, value));
}

/** All at once, so that two fields can swap names. */
function rename({ fields }: OptionsOf<'rename'>): Transform {
  return onFields((value) => {
    const present = fields.filter(([from]) => fieldOf(value, from) !== undefined);
    const others = present.reduce((result, [from]) => withoutField(result, from), value);
    return withFields(
      others,
      present.map(([from, to]) => [to, fieldOf(value, from)]),
    );
  });
}

/** Negative, zero or positive, and NaN if they are of different types. */
function compare(value: unknown, other: string | number | boolean): number {
  if (
    typeof other === 'number' &&
    Number.isFinite(other) &&
    (isExactNumber(value) || typeof value === 'bigint')
  ) {
    return compareNumber(String(value), String(other));
  }
  if (typeof value !== typeof other) return Number.NaN;
  return value === other ? 0 : (value as typeof other) < other ? -1 : 1;
}

function filter(options: OptionsOf<'filter'>): Transform {
  const tests: ((value: unknown) => boolean)[] = [];
  const given = <Operand>(
    operand: Operand | undefined,
    test: (value: unknown, operand: Operand) => boolean,
  ) => {
    if (operand !== undefined) tests.push((value) => test(value, operand));
  };
  const isPresent = (value: unknown) => value !== undefined && value !== null;
  const pattern = options.matches === undefined ? undefined : new RegExp(options.matches, 'u');
  given(options.exists, (value, exists) => isPresent(value) === exists);
  given(options.equals, (value, other) => compare(value, other) === 0);
  given(options.one_of, (value, others) => others.some((other) => compare(value, other) === 0));
  given(options.above, (value, other) => compare(value, other) > 0);
  given(options.at_least, (value, other) => compare(value, other) >= 0);
  given(options.below, (value, other) => compare(value, other) < 0);
  given(options.at_most, (value, other) => compare(value, other) <= 0);
  given(pattern, (value, wanted) => typeof value === 'string' && wanted.test(value));
  if (tests.length === 0) tests.push(isPresent);
  return (record) => {
    const value = options.field === undefined ? record.value : fieldOf(record.value, options.field);
    return tests.every((test) => test(value)) === (options.action === 'keep') ? record : undefined;
  };
}

export const TRANSFORMS = { add, delete: remove, rename, filter };
