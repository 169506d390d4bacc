/** Where the message browser is, as the address holds it. What it cannot read, it takes as not given. */
import type { Query } from '../../lib/router.js';
import type { View } from './payload.js';
import type { Seek } from './reading.js';

export const STARTS = {
  last: 'Newest',
  first: 'Oldest',
  offset: 'From an offset',
  timestamp: 'From a time',
  live: 'Live tail',
};
export type Start = keyof typeof STARTS;
export const VIEWS: Record<View, string> = { auto: 'Automatic', text: 'Text', json: 'JSON', hex: 'Hex' };

const digits = (text = '') => (/^\d{1,19}$/.test(text) ? text : undefined);
const idIn = (text?: string) => (digits(text) ? Number(text) : undefined);
const keyIn = <Key extends string>(choices: Record<Key, string>, text = '') =>
  Object.hasOwn(choices, text) ? (text as Key) : undefined;

/** "Older" and "Newer" lead to a `page`, such as "before-70", whose offsets mean nothing in another partition. */
function pagedSeek(page = ''): Seek | undefined {
  if (page === 'last') return { kind: page };
  const [, kind, value] = /^(offset|before(?=-[1-9]))-(\d{1,15})$/.exec(page) ?? [];
  return kind ? { kind: kind as Seek['kind'], value } : undefined;
}

export const pageOf = ({ kind, value }: Seek) => (value === undefined ? kind : `${kind}-${value}`);

export function placeIn(query: Query) {
  const start = keyIn(STARTS, query.show) ?? 'last';
  const at = digits(query.at);
  const isAtValue = (start === 'offset' || start === 'timestamp') && at !== undefined;
  const asked: Seek = isAtValue ? { kind: start, value: at } : { kind: start === 'first' ? 'first' : 'last' };
  return {
    start,
    at,
    seek: pagedSeek(query.page) ?? asked,
    view: keyIn(VIEWS, query.view) ?? 'auto',
    partitionId: idIn(query.partition),
    livePartitionId: idIn(query.follow),
  };
}
