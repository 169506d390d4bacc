import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import type { TLSSocket, Server as TlsServer } from 'node:tls';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { remoteAddress } from '../../base/sockets/address.js';
import { probeDirectSockets, SERVER_OPTIONS } from '../../base/sockets/socket-channel.js';
import { type Address, formatAddress } from '../../config/address.js';
import { type Directory, nameIn, type PeerCertificates, type PeerNode } from './dialler.js';
import { type Greeted, Handshake, type Hello, type NodeIdentity, PeerRefusal } from './handshake.js';

/** One more drops the oldest, so strangers that say nothing cannot keep a node out. */
export const MAX_HANDSHAKES = 64;
const HANDSHAKE_MS = 5000;
const WARNING_INTERVAL_MS = 5000;

export interface ListenerOwner {
  readonly directory: Directory;
  readonly logger: Logger;
  accept(greeted: Greeted, hello: Hello): void;
}

interface Arrival {
  readonly timer: NodeJS.Timeout;
  drop(): void;
}

/** Takes other nodes' connections on `cluster.address`, and passes on those that prove themselves. */
export class PeerListener {
  readonly #owner: ListenerOwner;
  /** By the other end's address, which is all that a TLS socket is seen to share with the one under it. */
  readonly #arrivals = new Map<string, Arrival>();
  #server: Server | undefined;
  #tls: typeof import('node:tls') | undefined;
  #warnedAtMs = -Infinity;

  constructor(owner: ListenerOwner) {
    this.#owner = owner;
  }

  /** Returns the address, with the port that the system chose if it was zero. */
  async listen(address: Address): Promise<Address> {
    const { directory, logger } = this.#owner;
    const isDirect = await probeDirectSockets();
    const greet = (socket: Socket) => void this.#greet(socket, isDirect);
    this.#tls = directory.certificates && (await import('node:tls'));
    // The handshake refuses a bad certificate, so that its holder is told why.
    const tlsOptions = { requestCert: true, rejectUnauthorized: false, minVersion: 'TLSv1.3' } as const;
    const server =
      this.#tls?.createServer({ noDelay: true, ...directory.certificates, ...tlsOptions }, greet) ??
      createServer(SERVER_OPTIONS, greet);
    server.prependListener('connection', (socket) => this.#arrive(socket));
    server.on('tlsClientError', (error) => this.#warn('', `its TLS handshake failed (${error.code})`));
    this.#server = server;
    try {
      await once(server.listen(address), 'listening');
    } catch (cause) {
      const where = `${formatAddress(address)} (cluster.address)`;
      throw new Error(`Cannot listen for other nodes on ${where}: ${messageOf(cause)}`, { cause });
    }
    server.on('error', (error) => logger.warn(`Cannot accept another node's connection: ${error.message}`));
    return { host: address.host, port: (server.address() as AddressInfo).port };
  }

  useCertificates(certificates: PeerCertificates): void {
    (this.#server as TlsServer).setSecureContext({ ...certificates, minVersion: 'TLSv1.3' });
  }

  close(): void {
    this.#server?.close();
    for (const address of this.#arrivals.keys()) this.#settle(address)?.drop();
  }

  #arrive(socket: Socket): void {
    const address = remoteAddress(socket);
    const [oldest] = this.#arrivals.keys();
    this.#settle(address)?.drop();
    if (oldest !== undefined && this.#arrivals.size >= MAX_HANDSHAKES) this.#settle(oldest)?.drop();
    const timer = setTimeout(() => this.#settle(address)?.drop(), HANDSHAKE_MS);
    this.#arrivals.set(address, { timer, drop: () => socket.destroy() });
  }

  #settle(address: string): Arrival | undefined {
    const arrival = this.#arrivals.get(address);
    clearTimeout(arrival?.timer);
    this.#arrivals.delete(address);
    return arrival;
  }

  async #greet(socket: Socket, isDirect: boolean): Promise<void> {
    const address = remoteAddress(socket);
    const arrival = this.#arrivals.get(address);
    if (arrival === undefined) return void socket.destroy();
    const handshake = new Handshake(socket, isDirect);
    arrival.drop = () => handshake.socket.destroy('it did not say who it is');
    try {
      const { credentials } = this.#owner.directory;
      const { greeted, hello } = await handshake.answer(credentials, (hello) => this.#admit(hello, socket));
      if (this.#settle(address)) this.#owner.accept(greeted, hello);
    } catch (error) {
      if (error instanceof PeerRefusal && !error.isPassing) this.#warn(address, error.message);
      // Behind the refusal, which TLS has yet to write.
      handshake.socket.send(Buffer.alloc(0), () => this.#settle(address)?.drop());
    }
  }

  #admit({ purpose, clusterId, id, incarnation, to }: Hello, socket: Socket): NodeIdentity {
    const { directory } = this.#owner;
    const { self, nodes } = directory;
    const node = nodes.get(id);
    if (this.#tls) this.#checkCertificate(socket as TLSSocket, node);
    if (self === undefined) throw new PeerRefusal('the node that is dialled has yet to join', true);
    if (clusterId !== self.clusterId)
      throw new PeerRefusal('the two nodes are of different clusters that have the same name');
    if (purpose === 'check') return self;
    if (to !== self.id)
      throw new PeerRefusal(
        `node ${nameIn(directory, self.id)} is at that address, not node ${nameIn(directory, to)}`,
      );
    if (node === undefined)
      throw new PeerRefusal(`node ${nameIn(directory, self.id)} knows of no member ${id}`, true);
    if (incarnation < node.incarnation)
      throw new PeerRefusal(`node ${nameIn(directory, id)} has started again since`);
    return self;
  }

  /** The authority may sign for others too, such as clients, so a member's certificate must name its host. */
  #checkCertificate(socket: TLSSocket, node: PeerNode | undefined): void {
    if (String(socket.authorizationError) === 'INVALID_PURPOSE')
      throw new PeerRefusal(
        'the certificate of the node that dials is not for use as a client too; "galgo certs node" makes one that is',
      );
    if (!socket.authorized)
      throw new PeerRefusal(
        `the certificate of the node that dials is not trusted (${socket.authorizationError})`,
      );
    if (node && this.#tls?.checkServerIdentity(node.address.host, socket.getPeerCertificate()))
      throw new PeerRefusal(`the certificate of node ${node.name} is not for its host, ${node.address.host}`);
  }

  /** Warnings are rationed, as anyone who can connect can cause them. */
  #warn(address: string, cause: string): void {
    const isDue = performance.now() - this.#warnedAtMs >= WARNING_INTERVAL_MS;
    if (isDue) this.#warnedAtMs = performance.now();
    const fields = address === '' ? {} : { peer: address };
    this.#owner.logger[isDue ? 'warn' : 'debug'](
      fields,
      `Refused a connection to cluster.address: ${cause}.`,
    );
  }
}
