import { invalidArgument, numberOption } from '../errors.js';

export interface Address {
  /** An IPv6 address has no brackets here. */
  readonly host: string;
  readonly port: number;
}

export const MAX_ADDRESSES = 256;
/** For a pattern: `host` or `[ipv6]`, with or without `:port`. */
export const ADDRESS_SYNTAX = String.raw`(?:\[[\da-f:.]+\]|[\w.-]+)(?::\d{1,5})?`;
const ADDRESS = new RegExp(`^${ADDRESS_SYNTAX}$`, 'i');

export function splitAddress(text: string): { host: string; port?: number } {
  const [, bracketed, plain = '', port] = /^(?:\[(.*)\]|([^:]*))(?::(\d+))?$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  return port === undefined ? { host } : { host, port: Number(port) };
}

/** No error quotes the text, which may be a connection string in the wrong place. */
export function addressesFrom(texts: readonly string[], defaultPort: number): Address[] {
  if (!Array.isArray(texts) || texts.length === 0 || texts.length > MAX_ADDRESSES)
    throw invalidArgument(`addresses must be an array of 1 to ${MAX_ADDRESSES} addresses.`);
  return texts.map((text, at) => {
    if (typeof text !== 'string' || !ADDRESS.test(text.trim()))
      throw invalidArgument(`Address ${at + 1} is not host:port, such as 127.0.0.1:8090.`);
    const { host, port } = splitAddress(text.trim());
    return { host, port: numberOption('port', port, defaultPort, 1, 65_535) };
  });
}

/** Whether it means the machine of whoever uses it. */
export function isOwnMachine(host: string): boolean {
  return /^(localhost|::1?|127(\.\d+){3}|0\.0\.0\.0)$/i.test(host);
}
