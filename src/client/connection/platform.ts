/** How a connection is made in Node. The browser build has browser/platform.ts in its place. */
import { readFileSync } from 'node:fs';
import { invalidArgument } from '../errors.js';
import { httpTransport } from './http-transport.js';
import type { TransportName } from './options.js';
import { quicTransport } from './quic-transport.js';
import { openTcp, tlsTransport } from './socket-transport.js';
import { type TlsOptions, tlsSettingsFrom } from './tls.js';
import type { OpenTransport } from './transport.js';
import { webSocketTransport } from './websocket-transport.js';

export const DEFAULT_TRANSPORT: TransportName = 'tcp';

export function fileContents(key: string, path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw invalidArgument(`${key} cannot be read: ${(error as NodeJS.ErrnoException).code}.`);
  }
}

export function opener(
  transport: TransportName,
  secured: TlsOptions | undefined,
  path: string,
): OpenTransport {
  const tls = secured && tlsSettingsFrom(secured);
  if (transport === 'quic') return quicTransport(tls ?? tlsSettingsFrom({}));
  if (transport === 'websocket') return webSocketTransport(tls, path);
  if (transport === 'http') return httpTransport(tls, path);
  return tls ? tlsTransport(tls) : openTcp;
}
