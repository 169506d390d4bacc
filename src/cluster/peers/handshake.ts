/**
 * How two nodes prove who they are: hello, challenge, proof, welcome. The one that dials proves itself first, so a
 * stranger who connects is given nothing to guess the secret from. These messages are JSON in every version.
 */
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Socket } from 'node:net';
import { printable } from '../../base/printable.js';
import type { FrameStream } from '../../shards/replication.js';
import type { NodeId } from '../../shards/roles.js';
import { MessagePrefix, MessageReader, NO_BYTES } from './message-reader.js';
import { PeerSocket } from './peer-socket.js';

/** The versions of the protocol between nodes that this release speaks. A link uses the newest that both ends do. */
export const PEER_VERSIONS = { oldest: 1, newest: 1 } as const;
const MAX_GREETING_BYTES = 8 * 1024;

/** `check` is for a node that has yet to join, and carries nothing. */
const PURPOSES = ['calls', 'replication', 'forwarding', 'check'] as const;
export type Purpose = (typeof PURPOSES)[number];

export interface NodeIdentity {
  readonly clusterId: string;
  readonly id: NodeId;
  readonly incarnation: number;
}

export interface Credentials {
  readonly clusterName: string;
  readonly secret: string | undefined;
  /** Of the encryption keys. The first is the one that writes. */
  readonly keyIds: readonly string[];
  readonly versions: { readonly oldest: number; readonly newest: number };
}

export interface Hello extends NodeIdentity, Omit<Credentials, 'secret'> {
  readonly purpose: Purpose;
  /** The node that it means to reach, or zero for any. */
  readonly to: NodeId;
  /** Which of the node's threads dials. */
  readonly thread: number;
}

/** A connection whose other end has proved itself. It is paused until `readWith`. */
export interface Greeted {
  readonly socket: PeerSocket;
  readonly node: NodeId;
  readonly incarnation: number;
  readonly version: number;
  readWith(stream: FrameStream): void;
}

/** One of two nodes will not have the other. Unless `isPassing`, trying again will not help. */
export class PeerRefusal extends Error {
  override readonly name = 'PeerRefusal';
  readonly isPassing: boolean;

  constructor(message: string, isPassing = false) {
    super(message);
    this.isPassing = isPassing;
  }
}

type Fields = Record<string, unknown>;

/** The exchange of greetings on a new socket. */
export class Handshake {
  readonly socket: PeerSocket;
  readonly #reader: MessageReader<string>;
  /** All that has been said, which each proof covers. */
  readonly #transcript: string[] = [];
  #hear: ((text: string) => void) | undefined;

  constructor(socket: Socket, isDirect: boolean) {
    this.#reader = new MessageReader<string>({
      maxBytes: MAX_GREETING_BYTES,
      decode: (head) => head.toString(),
      wantsMore: () => {
        if (this.#hear === undefined) this.socket.pause();
        return this.#hear !== undefined;
      },
      place: () => NO_BYTES,
      message: (text) => {
        this.#hear?.(text);
        this.#hear = undefined;
      },
    });
    this.socket = new PeerSocket(socket, isDirect, this.#reader);
  }

  async dial(
    { secret, ...credentials }: Credentials,
    self: NodeIdentity & Pick<Hello, 'purpose' | 'to' | 'thread'>,
  ): Promise<Greeted> {
    this.#say({ ...credentials, ...self, nonce: newNonce() });
    await this.#next();
    this.#say({ proof: this.#proof(secret, 'dialler') });
    const { node, incarnation, version } = await this.#next();
    const expected = this.#proof(secret, 'listener');
    if (!isSame((await this.#next()).proof, expected))
      throw new PeerRefusal('it does not have the same cluster.secret');
    if (!isCount(node) || !isCount(incarnation) || !isCount(version)) throw new PeerRefusal(NOT_A_NODE);
    return this.#finish(node, incarnation, version);
  }

  /** `admit` is asked once the other end has proved itself. It returns who this node is, or throws a `PeerRefusal`. */
  async answer(
    credentials: Credentials,
    admit: (hello: Hello) => NodeIdentity,
  ): Promise<{ readonly greeted: Greeted; readonly hello: Hello }> {
    try {
      const hello = await this.#next();
      this.#say({ nonce: newNonce() });
      const expected = this.#proof(credentials.secret, 'dialler');
      if (!isSame((await this.#next()).proof, expected))
        throw new PeerRefusal('the two nodes do not have the same cluster.secret');
      const version = commonVersion(credentials.versions, hello.versions);
      if (!isHello(hello)) throw new PeerRefusal(NOT_A_NODE);
      checkAgreement(credentials, hello);
      const { id: node, incarnation } = admit(hello);
      this.#say({ node, incarnation, version });
      this.#say({ proof: this.#proof(credentials.secret, 'listener') });
      return { greeted: this.#finish(hello.id, hello.incarnation, version), hello };
    } catch (error) {
      if (error instanceof PeerRefusal) this.#say({ refusal: error.message, isPassing: error.isPassing });
      throw error;
    }
  }

  #finish(node: NodeId, incarnation: number, version: number): Greeted {
    const { socket } = this;
    socket.pause();
    const readWith = (stream: FrameStream) => socket.handOver(stream, this.#reader.takeUnused());
    return { socket, node, incarnation, version, readWith };
  }

  /** Empty without a secret, where certificates are the proof. */
  #proof(secret: string | undefined, side: 'dialler' | 'listener'): string {
    if (secret === undefined) return '';
    return createHmac('sha256', secret)
      .update(JSON.stringify([side, ...this.#transcript]))
      .digest('hex');
  }

  #say(fields: Fields): void {
    const text = JSON.stringify(fields);
    const bytes = Buffer.concat([Buffer.alloc(MessagePrefix.sizeBytes), Buffer.from(text)]);
    bytes.writeUInt32LE(bytes.length - MessagePrefix.sizeBytes, MessagePrefix.headBytesAt);
    this.#transcript.push(text);
    this.socket.send(bytes);
    this.socket.flush();
  }

  async #next(): Promise<Fields> {
    const { socket } = this;
    const text = await new Promise<string>((resolve, reject) => {
      this.#hear = resolve;
      socket.guarded(() => this.#reader.retry());
      if (!this.#reader.isStopped) socket.resume();
      void socket.whenClosed.then((cause) =>
        reject(
          new Error(
            this.#transcript.length === 1 && socket.receivedBytes < MessagePrefix.sizeBytes
              ? `${cause} without a word; it may be stopping, or use TLS where this node does not`
              : cause,
          ),
        ),
      );
    });
    this.#transcript.push(text);
    const fields = parseFields(text);
    if (typeof fields.refusal !== 'string') return fields;
    throw new PeerRefusal(printable(fields.refusal), fields.isPassing === true);
  }
}

const NOT_A_NODE = 'the other end is not a node of Galgo';

function parseFields(text: string): Fields {
  try {
    return Object(JSON.parse(text));
  } catch {
    throw new PeerRefusal(NOT_A_NODE);
  }
}

function newNonce(): string {
  return randomBytes(16).toString('hex');
}

function isSame(given: unknown, expected: string): boolean {
  const bytes = Buffer.from(typeof given === 'string' ? given : '?');
  return bytes.length === expected.length && timingSafeEqual(bytes, Buffer.from(expected));
}

function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

function isHello(fields: Fields): fields is Fields & Hello {
  const { clusterName, clusterId, keyIds, purpose, id, incarnation, to, thread } = fields;
  return (
    Array.isArray(keyIds) &&
    [clusterName, clusterId, ...keyIds].every((text) => typeof text === 'string') &&
    [id, incarnation, to, thread].every(isCount) &&
    PURPOSES.includes(purpose as Purpose)
  );
}

function commonVersion(own: Credentials['versions'], other: unknown): number {
  const { oldest, newest } = Object(other) as Fields;
  if (!isCount(oldest) || !isCount(newest)) throw new PeerRefusal(NOT_A_NODE);
  const version = Math.min(own.newest, newest);
  if (version >= Math.max(own.oldest, oldest)) return version;
  throw new PeerRefusal(
    `the node that dials speaks versions ${oldest} to ${newest} of the protocol between nodes, and the other ${own.oldest} to ${own.newest}; upgrade one release at a time`,
  );
}

/** Records are copied as they are stored, so each node must be able to read what the other writes. */
function checkAgreement(own: Credentials, other: Hello): void {
  if (other.clusterName !== own.clusterName) {
    const names = [other, own].map(({ clusterName }) => printable(JSON.stringify(clusterName)));
    throw new PeerRefusal(`the node that dials is of the cluster ${names[0]}, and the other of ${names[1]}`);
  }
  for (const [writer, reader, name] of [
    [own, other, 'the node that dials'],
    [other, own, 'the node that is dialled'],
  ] as const) {
    const [current] = writer.keyIds;
    if (current !== undefined && !reader.keyIds.includes(current))
      throw new PeerRefusal(
        `${name} lacks the encryption key ${printable(current)}, which the other writes with`,
      );
  }
}
