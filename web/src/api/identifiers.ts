/** A number is an id and a string is a name, even one made of digits. Every request says which it means. */
export type Identifier = string | number;

const KINDS: Readonly<Record<string, string>> = {
  streams: 'stream',
  topics: 'topic',
  'consumer-groups': 'group',
  users: 'user',
};
const isDigits = (text: string) => /^\d+$/.test(text);

/** A name's first digit is escaped, which is how `withMeanings` tells it from an id. */
export function pathSegment(value: Identifier): string {
  // A browser resolves these however they are escaped.
  if (value === '.' || value === '..') throw new Error(`An address cannot hold the name “${value}”.`);
  return typeof value === 'string' && isDigits(value) ? `%3${value}` : encodeURIComponent(value);
}

export function withMeanings(target: string): string {
  const [path = '', search] = target.split('?');
  const meanings = Array.from(path.matchAll(/\/([^/]+)\/([^/]+)/g)).flatMap(
    ([, plural = '', segment = '']) =>
      Object.hasOwn(KINDS, plural) && isDigits(segment.replace(/^%3(?=\d)/, ''))
        ? `${KINDS[plural]}:${isDigits(segment) ? 'id' : 'name'}`
        : [],
  );
  return meanings.length > 0 ? `${target}${search ? '&' : '?'}by=${meanings.join(',')}` : target;
}

/** In the dashboard's own addresses digits are an id, unless `isName`. */
export function identifierIn(segment: string, isName = false): Identifier {
  return !isName && /^(0|[1-9]\d{0,9})$/.test(segment) && Number(segment) < 2 ** 32
    ? Number(segment)
    : segment;
}
