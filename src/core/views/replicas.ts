import { MessageChannel } from 'node:worker_threads';
import { partitionKey } from '../../log/data-directory.js';
import type { Placement } from '../../shards/partitions.js';
import type { Change } from '../catalog/changes.js';
import { type GroupFollowers, idsOfGroup, type LiveGroup } from '../groups/live-group.js';
import type { Call } from '../service.js';
import type { LiveTopic } from '../topics/live-topic.js';
import type { CoordinatorView } from '../view.js';
import { Backlog } from './backlog.js';
import type { News, Placements, ViewSetup } from './messages.js';
import { type LinkHost, ReplicaLink } from './replica-link.js';

function placementsOf(topics: readonly LiveTopic[]): Placements {
  const placements = new Map<string, Placement>();
  for (const { entry, partitions } of topics) {
    for (const { id: partitionId, context, log } of partitions) {
      const ids = {
        streamId: entry.streamId,
        topicId: entry.id,
        partitionId,
        incarnation: context.incarnation,
      };
      placements.set(partitionKey(ids), log.placement);
    }
  }
  return placements;
}

/** Keeps the acceptors' views in step with the coordinator's. With one acceptor there are none, and it does nothing. */
export class Replicas implements GroupFollowers {
  readonly #links: ReplicaLink[] = [];
  readonly #backlog = Backlog.createBuffer();
  readonly #changedGroups = new Set<LiveGroup>();

  get count(): number {
    return this.#links.length;
  }

  /** Before any client connects. */
  add(host: LinkHost, viewCount: number): ViewSetup {
    const { port1, port2: port } = new MessageChannel();
    const { config, state, topics } = host.view;
    const backlog = this.#backlog;
    const index = this.#links.push(
      new ReplicaLink(port1, host, new Backlog(backlog, config.system.memoryBudgetBytes)),
    );
    const placements = placementsOf(topics.all());
    return { port, index, viewCount, snapshot: state.snapshot(), placements, backlog };
  }

  /** Call it once `topics` has followed the change. */
  changed(change: Change, { topics }: Pick<CoordinatorView, 'topics'>): void {
    if (this.count === 0) return;
    let grown: LiveTopic | undefined;
    if (change.type === 'createTopic') grown = topics.find({ streamId: change.streamId, topicId: change.id });
    if (change.type === 'createPartitions') grown = topics.find(change);
    this.announce({ type: 'change', change, placements: placementsOf(grown ? [grown] : []) });
  }

  /** It is announced once its deal is done. */
  groupChanged(group: LiveGroup): void {
    if (this.count === 0) return;
    if (this.#changedGroups.size === 0) queueMicrotask(() => this.#announceGroups());
    this.#changedGroups.add(group);
  }

  purged(group: LiveGroup): void {
    this.announce({ type: 'purged', group: idsOfGroup(group) });
  }

  announce(news: News): void {
    for (const link of this.#links) link.announce(news);
  }

  /** Resolves once all that has happened here holds on every acceptor. */
  async caughtUp(): Promise<void> {
    this.#announceGroups();
    await Promise.all(this.#links.map((link) => link.caughtUp()));
    // Their answers may have let partitions move, and whoever hears next must know of that.
    this.#announceGroups();
  }

  /** Holds an outcome back until no acceptor could contradict it. */
  onceCaughtUp(call: Call<unknown>): Call<unknown> {
    return {
      get cancel() {
        return call.cancel;
      },
      set cancel(cancel) {
        call.cancel = cancel;
      },
      succeed: (result) => {
        // The transport still takes the call for held, and a cancel would give it a second outcome.
        call.cancel = undefined;
        void this.caughtUp().then(() => call.succeed(result));
      },
      fail: (error) => call.fail(error),
    };
  }

  close(): void {
    for (const link of this.#links) link.close();
  }

  #announceGroups(): void {
    for (const group of this.#changedGroups) {
      for (const link of this.#links)
        link.announce({ type: 'assignment', assignment: group.assignmentFor(link) });
    }
    this.#changedGroups.clear();
  }
}
