import type { MessagePort } from 'node:worker_threads';
import type { Command } from '../../protocol/commands.js';
import type { BrokerError } from '../../protocol/errors.js';
import type { Client, RemoteClients } from '../clients/client.js';
import type { Call } from '../service.js';
import type { CoordinatorView } from '../view.js';
import type { Backlog } from './backlog.js';
import type { News, OfConsumer, Refusal, ToCoordinator, ToView } from './messages.js';

export interface LinkHost {
  readonly view: CoordinatorView;
  run(client: Client, command: Command, call: Call<unknown>): boolean;
  unguarded(consumer: OfConsumer): void;
  /** Resolves once every replica is. */
  caughtUp(): Promise<void>;
}

function refusalOf(error: unknown): Refusal {
  const { code, message } = error as BrokerError;
  return { code, message };
}

/** The coordinator's end of one replica. It keeps a client of its own for each of the replica's connections. */
export class ReplicaLink implements RemoteClients {
  readonly #port: MessagePort;
  readonly #host: LinkHost;
  readonly #backlog: Backlog;
  readonly #clients = new Map<number, Client>();
  readonly #calls = new Map<number, Call<unknown>>();
  readonly #waiters: { readonly newsCount: number; readonly resolve: () => void }[] = [];
  #newsCount = 0;
  #heardCount = 0;

  constructor(port: MessagePort, host: LinkHost, backlog: Backlog) {
    this.#backlog = backlog;
    this.#port = port;
    this.#host = host;
    port.on('message', (message) => this.#hear(message)).on('close', () => this.#closed());
  }

  get isCaughtUp(): boolean {
    return this.#heardCount >= this.#newsCount;
  }

  announce(news: News): void {
    this.#newsCount += 1;
    this.#post(news);
  }

  /** Resolves once all that was announced so far holds on the replica, or that has ended. */
  caughtUp(): Promise<void> | undefined {
    if (this.isCaughtUp) return undefined;
    return new Promise((resolve) => this.#waiters.push({ newsCount: this.#newsCount, resolve }));
  }

  loginChanged({ id, user, isClosed }: Client): void {
    if (!isClosed) this.announce({ type: 'login', clientId: id, userId: user?.id });
  }

  close(): void {
    this.#port.close();
  }

  #post(message: ToView): void {
    this.#port.postMessage(message);
  }

  #hear(message: ToCoordinator): void {
    if (message.type === 'heard') this.#heardUpTo(this.#heardCount + 1);
    else if (message.type === 'connected') this.#connected(message);
    else if (message.type === 'closed') this.#disconnected(message.clientId);
    else if (message.type === 'run') this.#run(message);
    else if (message.type === 'cancel') this.#calls.get(message.callId)?.cancel?.();
    else if (message.type === 'unguarded') this.#host.unguarded(message.consumer);
    else if (message.type === 'progressed') {
      const group = this.#host.view.topics.find(message.group)?.groups.get(message.group.groupId);
      void Promise.resolve(group?.progressed(this, message.progress))
        .then(() => this.#host.caughtUp())
        .then(() => this.#post({ type: 'result', callId: message.callId, result: undefined }));
    } else {
      for (const client of message.clientIds.map((id) => this.#clients.get(id)))
        if (client) client.silentMs = 0;
    }
  }

  #connected({ clientId, peer }: Extract<ToCoordinator, { type: 'connected' }>): void {
    const evict = (error: Error) => this.#post({ type: 'evict', clientId, refusal: refusalOf(error) });
    const client = this.#host.view.clients.addRemote(clientId, { ...peer, evict }, this);
    this.#clients.set(clientId, client);
    // The replica went by its own copy of the users, which may have been a change behind.
    if (peer.certificate && client.user === undefined) this.loginChanged(client);
  }

  #disconnected(clientId: number): void {
    const client = this.#clients.get(clientId);
    this.#clients.delete(clientId);
    if (client) this.#host.view.clients.remove(client);
  }

  #run({ clientId, callId, command }: Extract<ToCoordinator, { type: 'run' }>): void {
    this.#backlog.remove(command);
    const answer = (message: ToView) => {
      if (this.#calls.delete(callId)) this.#post(message);
    };
    const call: Call<unknown> = {
      cancel: undefined,
      succeed: (result) => answer({ type: 'result', callId, result }),
      fail: (error) => answer({ type: 'refusal', callId, refusal: refusalOf(error) }),
    };
    this.#calls.set(callId, call);
    const client = this.#clients.get(clientId);
    if (client) this.#host.run(client, command, call);
    else call.fail({ code: 'staleClient', message: 'The connection has closed.' });
  }

  #heardUpTo(count: number): void {
    this.#heardCount = count;
    while (this.#waiters.length > 0 && (this.#waiters[0]?.newsCount ?? 0) <= count)
      this.#waiters.shift()?.resolve();
  }

  #closed(): void {
    this.#heardUpTo(Infinity);
    for (const clientId of this.#clients.keys()) this.#disconnected(clientId);
    for (const call of this.#calls.values()) call.cancel?.();
  }
}
