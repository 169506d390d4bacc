import { type Identifier, identifierIn } from '../../api/identifiers.js';
import { href, type Query, withQuery } from '../../lib/router.js';

const needsMark = (value?: Identifier) => typeof value === 'string' && identifierIn(value) !== value;

/** A name that looks like an id is listed in the query's `names`. */
export function streamHref(stream: Identifier, topic?: Identifier): string {
  const names = [needsMark(stream) && 'stream', needsMark(topic) && 'topic'].filter(Boolean).join(',');
  const target = topic === undefined ? href('streams', stream) : href('streams', stream, 'topics', topic);
  return withQuery(target, { names: names || undefined });
}

export const identifierAt = (kind: 'stream' | 'topic', segment: string, query: Query) =>
  identifierIn(segment, query.names?.split(',').includes(kind));
