import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { identityAsPem, readCertificates } from '../../base/pem.js';
import { probeDirectSockets } from '../../base/sockets/socket-channel.js';
import type { Address } from '../../config/address.js';
import type { ClusterConfig } from '../../config/cluster.js';
import { readCertificateFile, readIdentityFiles } from '../../core/certs/files.js';
import type { NodeId } from '../../shards/roles.js';
import type { NodeStatus } from '../state/changes.js';
import { type Credentials, type Greeted, Handshake, type NodeIdentity, type Purpose } from './handshake.js';

/** A member of the cluster, whether it is up or not. */
export interface PeerNode {
  readonly id: NodeId;
  readonly name: string;
  readonly address: Address;
  readonly incarnation: number;
  readonly status: NodeStatus;
}

/** In PEM. */
export interface PeerCertificates {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
}

/** All that a thread needs to reach the other nodes. It can be cloned. */
export interface Directory {
  readonly credentials: Credentials;
  readonly certificates: PeerCertificates | undefined;
  readonly failureTimeoutMs: number;
  /** Undefined until the node has joined. */
  readonly self: NodeIdentity | undefined;
  readonly nodes: ReadonlyMap<NodeId, PeerNode>;
}

/** What operators know a node by. One that is no member has only its id. */
export function nameIn({ nodes }: Directory, id: NodeId): string {
  return nodes.get(id)?.name ?? String(id);
}

export function readPeerCertificates({ tls }: Pick<ClusterConfig, 'tls'>): PeerCertificates | undefined {
  if (tls === undefined) return undefined;
  return {
    ca: readCertificates(readCertificateFile(tls.caFile), tls.caFile).join(''),
    ...identityAsPem(readIdentityFiles(tls.certFile, tls.keyFile)),
  };
}

export interface Destination {
  readonly address: Address;
  /** Zero for whichever node is there. */
  readonly id: NodeId;
}

/** Connects and greets, within the failure timeout. */
export async function dial(
  { credentials, certificates, failureTimeoutMs }: Directory,
  self: NodeIdentity,
  { id: to, address }: Destination,
  { purpose, thread = 0, signal }: { purpose: Purpose; thread?: number; signal: AbortSignal },
): Promise<Greeted> {
  const isDirect = await probeDirectSockets();
  const socket = await open(address, certificates);
  let handshake: Handshake | undefined;
  const giveUp = (cause: string) =>
    handshake ? handshake.socket.destroy(cause) : socket.destroy(new Error(cause));
  const stop = () => giveUp('this node is stopping');
  const timer = setTimeout(giveUp, failureTimeoutMs, `it did not answer within ${failureTimeoutMs} ms`);
  signal.addEventListener('abort', stop);
  try {
    if (signal.aborted) stop();
    await once(socket, certificates ? 'secureConnect' : 'connect');
    handshake = new Handshake(socket.setNoDelay(), isDirect);
    return await handshake.dial(credentials, { ...self, purpose, to, thread });
  } catch (error) {
    giveUp('the handshake failed');
    throw error;
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', stop);
  }
}

async function open(address: Address, certificates: PeerCertificates | undefined): Promise<Socket> {
  // Paused, so that its first bytes are read where the channel wants them.
  if (certificates === undefined) return connect(address).pause();
  const tls = await import('node:tls');
  const servername = isIP(address.host) ? '' : address.host;
  return tls.connect({ ...address, ...certificates, servername, minVersion: 'TLSv1.3' });
}
