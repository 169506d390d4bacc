/** QUIC through the addon: a connection's bidirectional streams are carried one after another. */
import { rootCertificates } from 'node:tls';
import { derBlocks, identityAsDer } from '../../base/pem.js';
import {
  openQuicEndpoint,
  type QuicEndpoint,
  type QuicListener,
  resolveForQuic,
} from '../../base/quic-addon.js';
import type { Address } from '../../config/address.js';
import { KiB } from '../../config/quantities.js';
import { AppError, checkBody } from '../abi.js';
import { Inbox } from './handles.js';
import type { Calls } from './run.js';
import { ClientTls, grantedAddress, ServerTls } from './tls.js';

const MAX_CONNECTIONS = 32;
/** The addon tells a server of its writes only in steps of this much, so less must not be waited for. */
const MAX_UNWRITTEN_BYTES = 128 * KiB;
const END_OF_STREAM = new Uint8Array(0);

class QuicConnection extends Inbox<Uint8Array> {
  static readonly label = 'a QUIC connection';
  static readonly maxHeld = MAX_CONNECTIONS;
  readonly #endpoint: QuicEndpoint;
  readonly #id: number;
  readonly #onClose: () => void;
  #onWritten: (() => void) | undefined;
  #unwrittenBytes = 0;
  #canFinish = true;

  constructor(endpoint: QuicEndpoint, id: number, onClose: () => void) {
    super();
    this.#endpoint = endpoint;
    this.#id = id;
    this.#onClose = onClose;
  }

  /** The addon stops reading while a few chunks are not consumed, which bounds the inbox. */
  readonly onEvent: QuicListener = (event, _id, text, bytes) => {
    if (bytes && event !== 'opened') this.push(bytes);
    if (event === 'streamEnded') this.push(END_OF_STREAM);
    else if (event === 'written') this.#unwrittenBytes -= Number(text);
    else if (event === 'closed') this.end(new AppError('closed', `The connection closed: ${text}`));
    if (event === 'written' || event === 'closed') this.#onWritten?.();
  };

  read(): Uint8Array {
    const chunk = this.take();
    if (chunk !== END_OF_STREAM) this.#endpoint.consumed(this.#id);
    this.#canFinish = true;
    return chunk;
  }

  /** Waits for the peer's window, so that little more than one write is held for it. */
  async write(bytes: Uint8Array): Promise<void> {
    // Empty writes would queue without counting towards the bound.
    if (!this.hasEnded && bytes.length > 0) {
      this.#canFinish = true;
      this.#unwrittenBytes += bytes.length;
      this.#endpoint.write(this.#id, [bytes]);
    }
    while (!this.hasEnded && this.#unwrittenBytes >= MAX_UNWRITTEN_BYTES) {
      await new Promise<void>((resolve) => {
        this.#onWritten = resolve;
      });
    }
    if (this.hasEnded) throw new AppError('closed', 'The connection has closed.');
  }

  /** The addon queues these without a bound, so each must follow a read or a write. */
  finish(): void {
    if (!this.#canFinish) throw new AppError('invalid', 'The stream has been finished already.');
    this.#canFinish = false;
    this.#endpoint.finishStream(this.#id);
  }

  override close(): void {
    this.#endpoint.disconnect(this.#id);
    this.onEvent('closed', this.#id, 'by this side', undefined);
    this.#onClose();
  }
}

/** Closing it ends its connections, which share its socket. */
export class QuicPort extends Inbox<QuicConnection> {
  static readonly label = 'a QUIC listener';
  static readonly maxHeld = 4;
  readonly port: number;
  readonly #endpoint: QuicEndpoint;
  readonly #connections = new Map<number, QuicConnection>();

  constructor(address: string, { identity, authorities = [] }: ServerTls) {
    super();
    this.#endpoint = openQuicEndpoint(address, (event, id, text, certificate) => {
      if (event !== 'opened') return this.#connections.get(id)?.onEvent(event, id, text, certificate);
      // The addon checks a certificate that is shown, but does not insist on one.
      const isAnonymous = authorities.length > 0 && certificate === undefined;
      if (isAnonymous || this.hasEnded || this.items.length >= MAX_CONNECTIONS)
        return this.#endpoint.disconnect(id);
      const connection = new QuicConnection(this.#endpoint, id, () => this.#connections.delete(id));
      this.#connections.set(id, connection);
      this.push(connection);
    });
    try {
      this.#endpoint.setIdentity(
        ...identityAsDer(identity),
        authorities.map(({ raw }) => raw),
      );
      this.port = this.#endpoint.listen(MAX_CONNECTIONS);
    } catch (error) {
      this.#endpoint.close();
      throw error;
    }
  }

  override close(): void {
    this.end(new AppError('closed', 'The listener was closed.'));
    for (const connection of this.#connections.values()) connection.close();
    this.#endpoint.close();
  }
}

async function connect(
  { host, port }: Address,
  { identity, authorities }: ClientTls,
): Promise<QuicConnection> {
  const address = await resolveForQuic(host, port);
  return new Promise((resolve, reject) => {
    let connection: QuicConnection | undefined;
    const fail = (error: unknown) => {
      endpoint.close();
      reject(error);
    };
    const endpoint = openQuicEndpoint(
      address.startsWith('[') ? '[::]:0' : '0.0.0.0:0',
      (event, id, text, bytes) => {
        if (connection) return connection.onEvent(event, id, text, bytes);
        if (event !== 'opened') return fail(new AppError('failed', `Cannot connect to ${address}: ${text}`));
        connection = new QuicConnection(endpoint, id, () => endpoint.close());
        resolve(connection);
      },
    );
    try {
      const trusted =
        authorities?.map(({ raw }) => raw) ?? derBlocks(rootCertificates.join('\n'), 'CERTIFICATE');
      const [chain, key] = identity ? identityAsDer(identity) : [[]];
      endpoint.connect(address, host, trusted, chain, key);
    } catch (error) {
      fail(error);
    }
  });
}

export const quicCalls: Calls<
  'quic_bind' | 'quic_accept' | 'quic_connect' | 'quic_read' | 'quic_write' | 'quic_finish'
> = {
  async quic_bind(run, text, tlsHandle) {
    const { host, port } = grantedAddress(run, 'quic-bind', text);
    const tls = run.handles.get(tlsHandle, ServerTls);
    run.handles.checkRoom(QuicPort);
    return run.handles.add(new QuicPort(await resolveForQuic(host, port), tls));
  },
  quic_accept(run, handle) {
    run.handles.checkRoom(QuicConnection);
    return run.handles.add(run.handles.get(handle, QuicPort).take());
  },
  async quic_connect(run, text, tlsHandle) {
    const address = grantedAddress(run, 'quic-connect', text);
    run.handles.checkRoom(QuicConnection);
    return run.handles.add(await connect(address, run.handles.get(tlsHandle, ClientTls)));
  },
  quic_read: (run, handle) => run.handles.get(handle, QuicConnection).read(),
  quic_write: (run, handle, bytes) => run.handles.get(handle, QuicConnection).write(checkBody(bytes)),
  quic_finish: (run, handle) => run.handles.get(handle, QuicConnection).finish(),
};
