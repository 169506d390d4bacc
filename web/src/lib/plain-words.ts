/** The broker words a refusal for a programmer, in the keys of the request. A form's user knows its labels. */

const LIMITS: readonly [RegExp, string][] = [
  [/^Too big: expected \w+ to be <=?(\d+)$/, 'can be $1 at most'],
  [/^Too small: expected \w+ to be >=?(\d+)$/, 'must be $1 at least'],
  [/^Expected 1 to (\d+) bytes.*/, 'must have 1 to $1 bytes'],
  [/^Expected valid Unicode$/, 'has a broken character'],
];
const MISFIT = /^(?:In the \w+, at|Bad input for \S+) ([\w.]+): (.*?)\.?$/;

/** `labelOf` gives the label of the field that a key of the request came from. */
export function plainWords(reason: string, labelOf: (key: string) => string | undefined): string {
  const [, place, problem = ''] = MISFIT.exec(reason) ?? [];
  if (place === undefined) {
    return reason.replace(/^(?:The option )?([a-z_]+)(?= must | is )/, (found, key) => {
      const label = labelOf(key);
      return label ? `“${label}”` : found;
    });
  }
  const label = place.split('.').map(labelOf).findLast(Boolean);
  const limit = LIMITS.find(([pattern]) => pattern.test(problem));
  return `${label ? `“${label}”` : 'A value'} ${limit ? problem.replace(...limit) : 'is not valid'}.`;
}
