import { closest } from 'fastest-levenshtein';
import { formatAddress, parseAddress } from '../config/address.js';
import { AppError } from './abi.js';

/** Each kind of scope: an example, and its one spelling, or undefined if the text is none. */
const SCOPES = {
  topic: ['dev/events or dev/*', (text: string) => /^\/?((?!\*\/)[^/]+\/[^/]+)$/.exec(text)?.[1]],
  address: [
    '127.0.0.1:8000',
    (text: string) => {
      const address = parseAddress(text);
      return address && formatAddress(address);
    },
  ],
  folder: ['site', (text: string) => (/^\w[\w.-]{0,63}$/.test(text) ? text : undefined)],
} as const;

const CAPABILITIES = {
  log: undefined,
  time: undefined,
  'channel-lifecycle': undefined,
  'channel-read': undefined,
  'channel-write': undefined,
  'process-lifecycle': undefined,
  'singleton-registry': undefined,
  'singleton-lookup': undefined,
  'directory-registry': undefined,
  'directory-lookup': undefined,
  wiring: undefined,
  'topic-read': 'topic',
  'topic-write': 'topic',
  'request-serve': 'topic',
  'request-make': 'topic',
  'http-bind': 'address',
  'http-accept': undefined,
  'http-connect': 'address',
  'http-read': undefined,
  'http-write': undefined,
  'quic-bind': 'address',
  'quic-accept': undefined,
  'quic-connect': 'address',
  'quic-read': undefined,
  'quic-write': undefined,
  'tls-server': 'folder',
  'tls-client': 'folder',
} as const;

export type CapabilityName = keyof typeof CAPABILITIES;
export const CAPABILITY_NAMES = Object.keys(CAPABILITIES) as CapabilityName[];

/** `ChannelReader`, `channel_read` and `NetHttpBind`, as Selium spells them, name ours too. */
const plain = (name: string) =>
  name
    .toLowerCase()
    .replace(/[-_\s]/g, '')
    .replace(/^net|config$|(?<=^time)read$|(?<=read)er$|(?<=write)r$/g, '');

/** Returns it in its one spelling: `name` or `name:scope`. */
export function parseCapability(text: string): string {
  const [, written = '', scope] = /^([^:]*)(?::(.*))?$/s.exec(text.trim()) ?? [];
  const name = CAPABILITY_NAMES.find((known) => plain(known) === plain(written));
  if (name === undefined) {
    const nearest = closest(written.toLowerCase().slice(0, 40), CAPABILITY_NAMES);
    throw new AppError(
      'invalid',
      `There is no capability ${JSON.stringify(written)}. Did you mean ${nearest}?`,
    );
  }
  const kind = CAPABILITIES[name];
  if (kind === undefined) {
    if (scope === undefined) return name;
    throw new AppError('invalid', `The capability ${name} takes nothing after its name.`);
  }
  const [example, spell] = SCOPES[kind];
  const spelt = spell(scope ?? '');
  if (spelt !== undefined) return `${name}:${spelt}`;
  const article = kind === 'address' ? 'an' : 'a';
  throw new AppError('invalid', `The capability ${name} needs ${article} ${kind}, as in ${name}:${example}.`);
}

export const nameOf = (capability: string) => capability.split(':')[0] as CapabilityName;

/** It uses the machine's network or keys, which no right of a broker's user covers. */
export function reachesMachine(capability: string): boolean {
  const kind = CAPABILITIES[nameOf(capability)];
  return kind === 'address' || kind === 'folder';
}

export function covers(granted: readonly string[], capability: string): boolean {
  const isTopic = CAPABILITIES[nameOf(capability)] === 'topic';
  return granted.includes(capability) || (isTopic && granted.includes(capability.replace(/[^/]+$/, '*')));
}

/** Returns `scope` in its one spelling, if it is granted. */
export function demand(granted: readonly string[], name: CapabilityName, scope: string): string {
  const capability = parseCapability(`${name}:${scope}`);
  if (covers(granted, capability)) return capability.slice(name.length + 1);
  throw new AppError('denied', `This application lacks the capability ${capability}.`);
}
