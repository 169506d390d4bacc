/** The `next` link of an answer, as RFC 8288 has it. */
import LinkHeader from 'http-link-header';

/**
 * A link as it is stored in a position. What it repeats of the configured URL may be a secret, so it is left out:
 * the same path is missing, and the same parameter is its index there.
 */
export interface StoredLink {
  readonly path?: string | undefined;
  readonly query: readonly (string | number)[];
}

const ADVICE = 'To read only the first page, set follow_links = false.';

const parametersOf = ({ search }: URL) => search.slice(1).split('&').filter(Boolean);
const normalized = (parameter: string) => String(new URLSearchParams(parameter));

function parseLinks(field: string): LinkHeader {
  try {
    return LinkHeader.parse(field);
  } catch {
    // The cause may quote the field, and so a secret in a link.
    throw new Error(`The Link header cannot be read. ${ADVICE}`);
  }
}

export function nextLink(field: string | null, page: URL): URL | undefined {
  // With an anchor, it is the link of some other resource.
  const link = parseLinks(field ?? '')
    .rel('next')
    .find(({ anchor }) => anchor === undefined || new URL(anchor, page).href === page.href);
  if (link === undefined) return undefined;
  const next = new URL(link.uri, page);
  if (next.origin === page.origin) return next;
  throw new Error(
    `The next page is at ${next.origin}, where the headers for ${page.origin} must not go. ${ADVICE}`,
  );
}

export function storedLink(link: URL, configured: URL): StoredLink {
  const known = parametersOf(configured).map(normalized);
  const query = parametersOf(link).map((parameter) => {
    const index = known.indexOf(normalized(parameter));
    return index < 0 ? parameter : index;
  });
  return { path: link.pathname === configured.pathname ? undefined : link.pathname, query };
}

export function urlOf({ path, query }: StoredLink, configured: URL): URL {
  const url = new URL(configured);
  const known = parametersOf(configured);
  url.pathname = path ?? url.pathname;
  url.search = query.map((part) => (typeof part === 'number' ? known[part] : part)).join('&');
  return url;
}
