/** Where guests find each other. Each user's applications have names of their own. */
import { AppError, idOf } from '../abi.js';
import { ChannelState } from '../channel-ring.js';
import { ChannelHold, channelOf, grantChannel, type SharedChannel } from './channels.js';
import type { Owner } from './messages.js';
import type { Calls, Run } from './run.js';
import type { Wire } from './wiring.js';

const MAX_URI_CHARACTERS = 255;

interface Names {
  readonly singletons: Map<string, SharedChannel>;
  readonly endpoints: Map<string, SharedChannel>;
  readonly wires: Map<string, Wire>;
}

export const userKey = ({ id, createdAt }: Owner) => `${id}/${createdAt}`;

export class Directory {
  readonly #byUser = new Map<string, Names>();

  of(user: string): Names {
    const names = this.#byUser.get(user) ?? { singletons: new Map(), endpoints: new Map(), wires: new Map() };
    this.#byUser.set(user, names);
    return names;
  }
}

export const namesOf = ({ app }: Run) => app.supervisor.directory.of(userKey(app.owner));

export function checkUri(uri: string): string {
  if (uri.length <= MAX_URI_CHARACTERS && /^[a-z][a-z\d+.-]*:\/\/[!-~]+$/.test(uri)) return uri;
  throw new AppError(
    'invalid',
    `A URI looks like app://shop/orders, in up to ${MAX_URI_CHARACTERS} characters of ASCII.`,
  );
}

/** `app://shop` covers `app://shop/orders` and `app://shop:admin`, but not `app://shopping`. */
function isBeneath(uri: string, prefix: string): boolean {
  return uri.startsWith(prefix) && (/(^|[/:])$/.test(prefix) || /^($|[/:])/.test(uri.slice(prefix.length)));
}

function register(run: Run, entries: Names['singletons'], key: string, handle: number): number {
  const shared = channelOf(run, handle);
  if (entries.has(key)) throw new AppError('exists', `${key} is registered already.`);
  entries.set(key, shared);
  return run.handles.add(new ChannelHold(shared, () => entries.delete(key)));
}

function lookUp(run: Run, entries: Names['singletons'], key: string) {
  const shared = entries.get(key);
  if (shared && shared.ring.state !== ChannelState.deleted) return grantChannel(run, shared);
  throw new AppError('notFound', `Nothing is registered as ${key}.`);
}

export const directoryCalls: Calls<
  'singleton_register' | 'singleton_lookup' | 'directory_insert' | 'directory_get' | 'directory_list'
> = {
  singleton_register: (run, id, handle) => register(run, namesOf(run).singletons, idOf(id, 'An id'), handle),
  singleton_lookup: (run, id) => lookUp(run, namesOf(run).singletons, idOf(id, 'An id')),
  directory_insert: (run, uri, handle) => register(run, namesOf(run).endpoints, checkUri(uri), handle),
  directory_get: (run, uri) => lookUp(run, namesOf(run).endpoints, checkUri(uri)),
  directory_list(run, prefix) {
    const { endpoints, wires } = namesOf(run);
    const uris = [...new Set([...endpoints.keys(), ...wires.keys()])].filter((uri) => isBeneath(uri, prefix));
    return Buffer.from(uris.sort().join('\n'));
  },
};
