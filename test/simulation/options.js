import { parseArgs } from 'node:util';

/** Reads `--seed`, which is random by default, the whole numbers in `defaults`, and the `switches`. */
export function wholeNumberOptions(usage, defaults, switches = []) {
  const numbers = { seed: Math.floor(Math.random() * 1e9), ...defaults };
  const options = Object.fromEntries([
    ...Object.keys(numbers).map((name) => [name, { type: 'string' }]),
    ...switches.map((name) => [name, { type: 'boolean' }]),
  ]);
  try {
    const given = Object.entries(parseArgs({ options }).values).map(([name, value]) => {
      if (value !== true && !/^\d+$/.test(value)) throw new Error(`--${name} takes a whole number.`);
      return [name, value === true || Number(value)];
    });
    return { ...numbers, ...Object.fromEntries(given) };
  } catch (error) {
    console.error(`${error.message}\nUsage: ${usage}`);
    return process.exit(2);
  }
}
