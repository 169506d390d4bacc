import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { formatAddress } from '../../config/address.js';
import type { Replication } from '../../shards/replication.js';
import { CallKind, type CallMessage, type Calls, LinkCalls } from './calls.js';
import { type Directory, dial, type PeerNode } from './dialler.js';
import { type Greeted, type NodeIdentity, PeerRefusal } from './handshake.js';
import { MessageSocket } from './message-socket.js';

const FIRST_REDIAL_MS = 20;
const LAST_REDIAL_MS = 500;

/** How many bytes the sender has put on its socket for replication. */
type Progress = [kind: typeof CallKind.progress, sentBytes: number];

export interface LinkHost {
  readonly directory: Directory;
  readonly calls: Calls;
  readonly replication: Pick<Replication, 'connect'>;
  readonly logger: Logger;
}

/** The link to one other node: a socket for calls and one for replication, which come up and end together. */
export class NodeLink {
  readonly #host: LinkHost;
  readonly #closing = new AbortController();
  #node: PeerNode;
  /** The one for calls comes first. */
  #sockets: Greeted[] = [];
  #complaint = '';
  /** Ends the wait before the next dial. */
  #rest: AbortController | undefined;

  /** Of two nodes, the one with the higher id dials: it joined later, and so knows of the other first. */
  constructor(host: LinkHost, self: NodeIdentity, node: PeerNode) {
    this.#host = host;
    this.#node = node;
    if (self.id > node.id) void this.#keepDialling();
  }

  update(node: PeerNode): void {
    if (node.incarnation > this.#node.incarnation) this.#rest?.abort();
    this.#node = node;
    const [first] = this.#sockets;
    if (first && first.incarnation < node.incarnation) this.end('it has started again');
  }

  /** A new socket for calls begins a new link. */
  add(greeted: Greeted, purpose: 'calls' | 'replication'): void {
    if (purpose === 'calls') this.end('it has dialled again');
    const sockets = this.#sockets;
    const [first] = sockets;
    const fits = purpose === 'calls' || (sockets.length === 1 && first?.incarnation === greeted.incarnation);
    if (!fits || this.#closing.signal.aborted) {
      greeted.socket.destroy('its link has ended');
      return;
    }
    sockets.push(greeted);
    void greeted.socket.whenClosed.then((cause) => sockets === this.#sockets && this.end(cause));
    if (first) this.#start(first, greeted);
  }

  end(cause: string): void {
    const sockets = this.#sockets;
    this.#sockets = [];
    for (const { socket } of sockets) socket.destroy(cause);
    if (sockets.length < 2) return;
    const { calls, logger } = this.#host;
    logger[this.#closing.signal.aborted ? 'debug' : 'warn'](
      `The link to node ${this.#node.id} has ended: ${cause}.`,
    );
    calls.setLink(this.#node.id, undefined);
  }

  /** Resolves once its sockets have closed. */
  async close(cause: string): Promise<void> {
    const sockets = this.#sockets.map(({ socket }) => socket);
    this.#closing.abort();
    this.#rest?.abort();
    for (const socket of sockets) socket.flush();
    this.end(cause);
    await Promise.all(sockets.map((socket) => socket.whenClosed));
  }

  #start(forCalls: Greeted, forReplication: Greeted): void {
    const { calls, replication, directory, logger } = this.#host;
    const { node, incarnation, socket } = forReplication;
    const linkCalls = new LinkCalls(calls, node, forCalls.socket);
    let toldBytes = 0;
    let dueBytes = 0;
    let seenBytes = 0;
    let stalledShare = 0;
    const messages = new MessageSocket<CallMessage | Progress, Progress>(forCalls, {
      message: (message) => {
        if (message[0] === CallKind.progress) dueBytes = message[1];
        else linkCalls.hear(message);
      },
    });
    // Replication's stream has no heartbeats. It is dead if what is said to have been sent on it does not come.
    const watchReplication = (share: number) => {
      const isStalled = !socket.isPaused && socket.receivedBytes === seenBytes && seenBytes < dueBytes;
      stalledShare = isStalled ? stalledShare + share : 0;
      seenBytes = socket.receivedBytes;
      if (stalledShare >= 1) socket.destroy('what it sends for replication does not arrive');
      if (socket.sentBytes > toldBytes) messages.send([CallKind.progress, socket.sentBytes]);
      toldBytes = socket.sentBytes;
    };
    this.#complaint = '';
    logger.info(`Linked to node ${node}.`);
    forReplication.readWith(replication.connect(node, incarnation, socket));
    calls.setLink(node, linkCalls);
    messages.start(directory.failureTimeoutMs, watchReplication);
  }

  async #keepDialling(): Promise<void> {
    const { signal } = this.#closing;
    let delayMs = FIRST_REDIAL_MS;
    while (!signal.aborted) {
      try {
        await this.#dial('calls');
        const { socket } = await this.#dial('replication');
        await socket.whenClosed;
        delayMs = FIRST_REDIAL_MS;
      } catch (error) {
        this.end(messageOf(error));
        if (!signal.aborted) this.#complain(error);
        delayMs = Math.min(2 * delayMs, LAST_REDIAL_MS);
      }
      this.#rest = new AbortController();
      if (!signal.aborted) await sleep(delayMs, undefined, { signal: this.#rest.signal }).catch(ignore);
    }
  }

  async #dial(purpose: 'calls' | 'replication'): Promise<Greeted> {
    const { directory } = this.#host;
    const { signal } = this.#closing;
    const greeted = await dial(directory, directory.self as NodeIdentity, this.#node, { purpose, signal });
    this.add(greeted, purpose);
    return greeted;
  }

  /** Once for each cause. */
  #complain(error: unknown): void {
    const { id, address } = this.#node;
    const complaint = `Cannot link to node ${id} at ${formatAddress(address)}: ${messageOf(error)}.`;
    const isNews = complaint !== this.#complaint && !(error instanceof PeerRefusal && error.isPassing);
    this.#complaint = complaint;
    this.#host.logger[isNews ? 'warn' : 'debug'](complaint);
  }
}
