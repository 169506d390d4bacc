import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/logger.js';
import type { Config } from '../../config/config.js';
import { partitionKey } from '../../log/data-directory.js';
import type { Command } from '../../protocol/commands.js';
import { BrokerError } from '../../protocol/errors.js';
import type { AttachedPartitions, Placement } from '../../shards/partitions.js';
import { CatalogState, known } from '../catalog/state.js';
import type { Client } from '../clients/client.js';
import { Clients, sweepIntervalMs } from '../clients/clients.js';
import { type Entry, runEntry } from '../commands/entry.js';
import { isRequestReply, messageCommands, waits } from '../commands/message-table.js';
import type { Call, Peer, Service, ServiceClient } from '../service.js';
import { LiveTopics } from '../topics/live-topics.js';
import type { View } from '../view.js';
import { Backlog } from './backlog.js';
import { GroupReplica } from './group-replica.js';
import type { News, OfGroup, Progress, ToCoordinator, ToView, ViewSetup } from './messages.js';

export interface ReplicaOptions {
  readonly config: Config;
  readonly logger: Logger;
  readonly partitions: AttachedPartitions;
}

const localEntries: Partial<Record<Command['kind'], Entry<never, View>>> = messageCommands;

/**
 * A connection is read on past commands that wait, so only an answer keeps them out of a full backlog. Takes and
 * watches go last, and end as if their time were up.
 */
function turnAway({ kind }: Command, call: Call<unknown>, fullness: number): boolean {
  if (fullness < (kind === 'request' ? 1 : 2)) return false;
  if (kind === 'request' || kind === 'watchCluster')
    call.fail(new BrokerError('busy', 'Too many requests are on their way to take another.'));
  else call.succeed(kind === 'takeRequests' ? [] : undefined);
  return true;
}

/**
 * The service on an acceptor's own thread. It runs sends, polls and offset commands against a copy of the
 * catalog, and passes every other command to the coordinator.
 */
export class Replica implements Service {
  readonly #view: View<GroupReplica>;
  readonly #port: ViewSetup['port'];
  readonly #partitions: AttachedPartitions;
  readonly #placements: Map<string, Placement>;
  readonly #backlog: Backlog;
  /** Those in the backlog, and those that the coordinator has taken, within its own bounds. */
  readonly #calls = new Map<number, Call<unknown>>();
  readonly #sweeper: NodeJS.Timeout;
  #lastCallId = 0;
  #hearing: Promise<unknown> = Promise.resolve();

  constructor(setup: ViewSetup, { config, logger, partitions }: ReplicaOptions) {
    this.#port = setup.port;
    this.#partitions = partitions;
    this.#backlog = new Backlog(setup.backlog, config.system.memoryBudgetBytes);
    this.#placements = new Map(setup.placements);
    const state = new CatalogState(setup.snapshot);
    const topics = new LiveTopics({
      state,
      partitions: {
        open: (spec) => partitions.attach(spec, known(this.#placements.get(partitionKey(spec)))),
      },
      newGroup: (entry, { streamId, id: topicId }) =>
        new GroupReplica(entry, (progress) =>
          this.#progressed({ streamId, topicId, groupId: entry.id }, progress),
        ),
      guardsCommits: config.groups.commitGuard,
      unguarded: (consumer) => this.#tell({ type: 'unguarded', consumer }),
      warn: (message, error) => logger.warn(`${message} ${messageOf(error)}`),
    });
    this.#placements.clear();
    this.#view = { config, logger, state, topics, clients: new Clients(state, setup), partitions };
    this.#port.on('message', (message) => this.#hear(message));
    this.#sweeper = setInterval(() => this.#sweep(), sweepIntervalMs(config.groups)).unref();
  }

  /** Resolves once its partitions take calls. */
  async opened(): Promise<void> {
    await this.#view.topics.caughtUp();
  }

  connect(peer: Peer): ServiceClient {
    const client = this.#view.clients.add(peer);
    const { transport, address, certificate: shown } = peer;
    const certificate = shown && {
      username: shown.username,
      namespace: shown.namespace,
      issuedAt: shown.issuedAt,
      chain: shown.chain,
    };
    this.#tell({ type: 'connected', clientId: client.id, peer: { transport, address, certificate } });
    return new ReplicaClient(this, client);
  }

  /** See `ServiceClient.run`. */
  run(client: Client, command: Command, call: Call<unknown>): boolean {
    const entry = localEntries[command.kind];
    if (entry !== undefined) {
      client.hasUsedShards ||= command.kind !== 'ping';
      return runEntry(entry, this.#view, client, command, call);
    }
    client.silentMs = 0;
    const { fullness } = this.#backlog;
    if (waits(command) && turnAway(command, call, fullness)) return false;
    this.#backlog.add(command);
    const callId = ++this.#lastCallId;
    const message = { type: 'run', clientId: client.id, callId, command } as const;
    this.#calls.set(callId, call);
    if (waits(command)) {
      call.cancel = () => {
        call.cancel = undefined;
        this.#tell({ type: 'cancel', callId });
      };
      this.#tell(message);
      return false;
    }
    if (isRequestReply(command)) {
      this.#tell(message);
      return fullness >= 1;
    }
    // A purge must not overtake the send before it.
    this.#tellAfterCalls(client, message);
    return fullness >= 1 || (command.kind !== 'inspect' && command.kind !== 'manage');
  }

  disconnect(client: Client): void {
    this.#view.clients.remove(client);
    this.#partitions.dropClient(client.id);
    // After the commits that it left on the rings, which the next owner of its partitions must see.
    this.#tellAfterCalls(client, { type: 'closed', clientId: client.id });
  }

  close(): void {
    clearInterval(this.#sweeper);
    this.#port.close();
  }

  #progressed(group: OfGroup, progress: readonly Progress[]): Promise<unknown> {
    return new Promise((succeed) => {
      this.#calls.set(++this.#lastCallId, { succeed, fail: succeed, cancel: undefined });
      this.#tell({ type: 'progressed', callId: this.#lastCallId, group, progress });
    });
  }

  #tell(message: ToCoordinator): void {
    this.#port.postMessage(message);
  }

  /** The coordinator reaches the shards by other rings. A client that never used one waits for none that is stuck. */
  #tellAfterCalls(client: Client, message: ToCoordinator): void {
    if (client.hasUsedShards) void this.#partitions.flushed().then(() => this.#tell(message));
    else this.#tell(message);
  }

  #hear(message: ToView): void {
    if (message.type === 'evict') {
      const { code, message: text } = message.refusal;
      this.#view.clients.byId.get(message.clientId)?.peer.evict(new BrokerError(code, text));
    } else if (message.type === 'result' || message.type === 'refusal') {
      const call = known(this.#calls.get(message.callId));
      this.#calls.delete(message.callId);
      if (message.type === 'result') call.succeed(message.result);
      else call.fail(new BrokerError(message.refusal.code, message.refusal.message));
    } else {
      const applied = this.#apply(message);
      this.#hearing = Promise.all([this.#hearing, applied]).then(() => this.#tell({ type: 'heard' }));
    }
  }

  #apply(news: News): Promise<unknown> | undefined {
    const { state, topics, clients } = this.#view;
    if (news.type === 'change') {
      for (const [key, placement] of news.placements) this.#placements.set(key, placement);
      state.apply(news.change);
      topics.follow(news.change);
      clients.followRights(news.change);
      this.#placements.clear();
      // What the old state let through must reach its shard before the change is acknowledged.
      return Promise.all([topics.caughtUp(), this.#partitions.flushed()]);
    }
    if (news.type === 'assignment') this.#groupOf(news.assignment)?.assign(news.assignment, clients.byId);
    else if (news.type === 'purged') this.#groupOf(news.group)?.forgetProgress();
    else if (news.type === 'unguarded') topics.unguard(news.consumer);
    else {
      const client = clients.byId.get(news.clientId);
      if (news.userId === undefined) client?.logOut();
      else client?.logIn(known(state.users.get(news.userId)), {});
    }
    return undefined;
  }

  #groupOf(ids: OfGroup): GroupReplica | undefined {
    return this.#view.topics.find(ids)?.groups.get(ids.groupId);
  }

  /** The coordinator ends silent memberships, and does not see the commands that run here. */
  #sweep(): void {
    const clientIds: number[] = [];
    for (const client of this.#view.clients.byId.values()) {
      if (client.silentMs === 0 || client.holds.size > 0) clientIds.push(client.id);
      client.silentMs += 1;
      if (client.peer.certificate?.isWithdrawn?.())
        client.peer.evict(new BrokerError('unauthenticated', 'Its certificate is no longer good.'));
    }
    if (clientIds.length > 0) this.#tell({ type: 'active', clientIds });
  }
}

class ReplicaClient implements ServiceClient {
  readonly #replica: Replica;
  readonly #client: Client;

  constructor(replica: Replica, client: Client) {
    this.#replica = replica;
    this.#client = client;
  }

  get loggedIn(): boolean {
    return this.#client.user !== undefined;
  }

  get mayWrite(): boolean {
    return this.#client.mayWrite;
  }

  run(command: Command, call: Call<unknown>): boolean {
    return this.#replica.run(this.#client, command, call);
  }

  close(): void {
    this.#replica.disconnect(this.#client);
  }
}
