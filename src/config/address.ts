import { isIPv4, isIPv6 } from 'node:net';
import type { Address } from '../base/sockets/address.js';

export { type Address, formatAddress } from '../base/sockets/address.js';

/** Reads `host:port` or `[ipv6]:port`; undefined if the text is neither. */
export function parseAddress(text: string): Address | undefined {
  const [, bracketed, plain, digits] = /^(?:\[(.+)\]|([\w.-]{1,253})):(\d{1,5})$/.exec(text.trim()) ?? [];
  const port = Number(digits);
  if (port > 65_535) return undefined;
  if (bracketed !== undefined) return isIPv6(bracketed) ? { host: bracketed, port } : undefined;
  if (plain === undefined || (/^[\d.]+$/.test(plain) && !isIPv4(plain))) return undefined;
  return { host: plain.toLowerCase(), port };
}

/** It stands for every address of a machine, and so leads a client to none. */
export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));
}
