import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import { formatAddress } from '../../config/address.js';
import type { Replication } from '../../shards/replication.js';
import { CallKind, type CallMessage, type Calls, LinkCalls } from './calls.js';
import { type Directory, dial, nameIn, type PeerNode } from './dialler.js';
import { type Greeted, type NodeIdentity, PeerRefusal } from './handshake.js';
import { MessageSocket } from './message-socket.js';

const FIRST_REDIAL_MS = 20;
const LAST_REDIAL_MS = 500;
const CHECK_AGAIN_MS = 1000;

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
  /** Why this node cannot reach the other, if that is known. */
  problem: string | undefined;
  readonly #host: LinkHost;
  readonly #isDialler: boolean;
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
    this.#isDialler = self.id > node.id;
    if (this.#isDialler) void this.#keepDialling();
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
    this.problem = cause;
    logger[this.#closing.signal.aborted ? 'debug' : this.#level](
      `The link to node ${this.#name} has ended: ${cause}.`,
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

  get #name(): string {
    return nameIn(this.#host.directory, this.#node.id);
  }

  /** It is no surprise that a node which is stopping or down does not answer. */
  get #level(): 'warn' | 'info' {
    return this.#node.status === 'stopping' || this.#node.status === 'down' ? 'info' : 'warn';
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
    this.problem = undefined;
    logger.info(`Linked to node ${this.#name}.`);
    forReplication.readWith(replication.connect(node, incarnation, socket));
    calls.setLink(node, linkCalls);
    messages.start(directory.failureTimeoutMs, watchReplication);
    if (!this.#isDialler) void this.#checkAddress(this.#sockets);
  }

  /** A link that the other node dialled proves nothing of its own address, to which requests are forwarded. */
  async #checkAddress(link: readonly Greeted[]): Promise<void> {
    const { signal } = this.#closing;
    while (link === this.#sockets) {
      const { directory } = this.#host;
      try {
        const self = directory.self as NodeIdentity;
        const { socket, node } = await dial(directory, self, this.#node, { purpose: 'check', signal });
        socket.destroy('it has answered');
        if (node !== this.#node.id) throw new Error(`node ${nameIn(directory, node)} is at that address`);
        if (link === this.#sockets) this.problem = undefined;
        return;
      } catch (error) {
        if (link === this.#sockets) this.#complain(error);
      }
      await sleep(CHECK_AGAIN_MS, undefined, { signal }).catch(ignore);
    }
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
    this.problem = messageOf(error);
    const complaint = `Cannot reach node ${this.#name} at ${formatAddress(this.#node.address)}: ${this.problem}.`;
    const isNews = complaint !== this.#complaint && !(error instanceof PeerRefusal && error.isPassing);
    this.#complaint = complaint;
    this.#host.logger[isNews ? this.#level : 'debug'](complaint);
  }
}
