import { Store } from './store.js';

export type Query = Readonly<Record<string, string | undefined>>;

function parsed(hash: string): { segments: string[]; query: Query } {
  const [path = '', search] = hash.slice(1).split('?');
  const query = Object.fromEntries(new URLSearchParams(search));
  try {
    return { segments: path.split('/').filter(Boolean).map(decodeURIComponent), query };
  } catch {
    return { segments: [path], query };
  }
}

let shownHash = location.hash;
/** The page that is shown. */
export const place = new Store(parsed(shownHash).segments);
/** Where the user is within that page. */
export const query = new Store(parsed(shownHash).query);

function show(): void {
  shownHash = location.hash;
  place.set(parsed(shownHash).segments);
  query.set(parsed(shownHash).query);
}

/** From now on, links and the browser's buttons leave a page only if `mayLeave` agrees. */
export function startRouter(mayLeave: () => Promise<boolean>): void {
  addEventListener('hashchange', async () => {
    const wantedHash = location.hash;
    if (wantedHash === shownHash) return;
    const isAgreed = await mayLeave();
    if (location.hash !== wantedHash) return;
    if (isAgreed) show();
    else history.pushState(null, '', shownHash || '#');
  });
}

export const href = (...segments: (string | number)[]) => `#/${segments.map(encodeURIComponent).join('/')}`;

export function withQuery(target: string, values: Query): string {
  const given = Object.entries(values).filter((entry): entry is [string, string] => entry[1] !== undefined);
  return given.length > 0 ? `${target}?${new URLSearchParams(given)}` : target;
}

/** For when a form has done its work, so it does not ask. */
export function go(target: string): void {
  location.hash = target;
  show();
}

/** Undefined removes a value. It adds no step to the browser's history. */
export function changeQuery(changes: Query): void {
  const next = { ...query.value, ...changes };
  const isShown = location.hash === shownHash;
  shownHash = withQuery(href(...place.value), next);
  if (isShown) history.replaceState(null, '', shownHash);
  query.set(next);
}
