/** The dashboard's files. They hold no data, so they need no login. */
import { lazy } from '../../core/lazy.js';
import { BrokerError } from '../../protocol/errors.js';
import { type Route, redirect, route } from '../route.js';

/** With Trusted Types and no policy, the browser refuses to turn any text into markup. */
const CONTENT_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

const loadFiles = lazy(() => import('../../dashboard/files.js'));

const outline = { summary: 'The dashboard', isPublic: true, isUnlisted: true };

export const dashboardRoutes: readonly Route[] = [
  // Relative, as are the page's own addresses, so that a proxy may put the broker under a prefix.
  route('GET /', outline, () => redirect('ui/')),
  route('GET /ui', outline, () => redirect('ui/')),
  route('GET /ui/*', outline, async ({ path }, { request }) => {
    const { files } = await loadFiles();
    const file = files.get(path['*'] || 'index.html');
    if (file === undefined) throw new BrokerError('resourceNotFound', 'The dashboard is at /ui/.');
    const headers = {
      'content-type': file.type,
      'content-security-policy': CONTENT_POLICY,
      'referrer-policy': 'no-referrer',
      'cache-control': 'no-cache',
      vary: 'accept-encoding',
      etag: file.etag,
    };
    if (request.headers['if-none-match'] === file.etag) return { status: 304, headers };
    return /\bgzip\b(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))/.test(request.headers['accept-encoding'] ?? '')
      ? { status: 200, headers: { ...headers, 'content-encoding': 'gzip' }, body: file.gzipped }
      : { status: 200, headers, body: file.plain };
  }),
];
