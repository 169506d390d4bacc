import { InvalidArgumentError } from 'commander';

export const namesIn = (table) => (text) => {
  const names = text.split(',');
  if (names.every((name) => Object.hasOwn(table, name))) return names;
  throw new InvalidArgumentError(`Choose from ${Object.keys(table).join(', ')}.`);
};

export const numberFrom = (min) => (text) => {
  if (Number(text) >= min && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError(`Give a number, ${min} or more.`);
};

export function count(text) {
  if (Number.isSafeInteger(Number(text)) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Give a whole number above zero.');
}
