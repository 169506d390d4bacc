/** The interface of `native/quic`. A connection is one pipe of bytes: its streams are carried in turn. */
import { lookup } from 'node:dns/promises';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

export type QuicEvent =
  /** A client waits for `setIdentity`. */
  | 'identityWanted'
  /** With the peer's address, and the certificates that it showed, end to end, its own first. */
  | 'opened'
  /** With bytes. Reading stops while a few chunks have not been `consumed`. */
  | 'data'
  /** At a server, with the stream's last bytes if they came together. Those must be `consumed` too. */
  | 'streamEnded'
  /** With a count of bytes. A client hears of each write, and a server of each 128 KiB or more. */
  | 'written'
  /** With the reason. Also for a connection that never opened. */
  | 'closed';

export type QuicListener = (event: QuicEvent, id: number, text: string, bytes: Buffer | undefined) => void;

/** A UDP socket. It never keeps the process alive. Certificates are DER, and keys PKCS #8. */
export interface QuicEndpoint {
  /** Returns the port. */
  listen(maxConnections: number): number;
  setIdentity(chain: Buffer[], key: Buffer, clientAuthorities: Buffer[]): void;
  /** Without `authorities`, any certificate is taken. */
  connect(
    address: string,
    serverName: string,
    authorities: Buffer[] | undefined,
    chain: Buffer[],
    key?: Buffer,
  ): void;
  /** Copies the pieces. The caller bounds what has not been `written`. */
  write(id: number, pieces: readonly Uint8Array[]): void;
  /** Ends our side of the stream in turn, after what was written. */
  finishStream(id: number): void;
  consumed(id: number): void;
  /** A server's connection starts with 32 KiB each way. A stream never has more than 512 KiB unread. */
  setReceiveWindow(id: number, bytes: number): void;
  setSendWindow(id: number, bytes: number): void;
  disconnect(id: number): void;
  /** No event follows, but for those already on their way. */
  close(): void;
}

export const QUIC_ADDON_PATH = fileURLToPath(
  new URL(`../../native/quic/galgo-quic.${process.platform}-${process.arch}.node`, import.meta.url),
);

/** The addon's longest chunk. */
const LANDING_BYTES = 128 * 1024;

/**
 * `address` is an IP address and a port. With `lendsBytes`, an event's bytes last only until the listener
 * returns: a new buffer for each would keep V8 collecting its whole heap.
 */
export function openQuicEndpoint(
  address: string,
  listener: QuicListener,
  { lendsBytes = false } = {},
): QuicEndpoint {
  if (!existsSync(QUIC_ADDON_PATH)) {
    throw new Error(
      "the QUIC addon is not built. Install Rust, and run npm run build:quic in Galgo's folder.",
    );
  }
  const { Endpoint } = createRequire(import.meta.url)(QUIC_ADDON_PATH);
  if (!lendsBytes) return new Endpoint(address, listener);
  const landing = Buffer.allocUnsafeSlow(LANDING_BYTES);
  const lend = (event: QuicEvent, id: number, text: string, bytes: Buffer | number | undefined) =>
    listener(event, id, text, typeof bytes === 'number' ? landing.subarray(0, bytes) : bytes);
  return new Endpoint(address, lend, landing);
}

/** UDP cannot tell which of a name's addresses is served, so both sides choose alike. */
export async function resolveForQuic(host: string, port: number): Promise<string> {
  const found = await lookup(host, { all: true });
  const four = found.find(({ family }) => family === 4);
  return four ? `${four.address}:${port}` : `[${found[0]?.address}]:${port}`;
}
