/** What runs on one node of a cluster at a time. */
import type { Logger } from '../base/logger.js';
import type { NodeId } from '../shards/roles.js';
import type { Cluster } from './cluster.js';
import { tellOthers, upNodeIds } from './node-calls.js';

const CHECK_INTERVAL_MS = 500;
/** A node is up before it is linked, and its silence until then is no sign of being cut off. */
const NEWCOMER_MS = 10_000;

export interface Work {
  /** It runs until the signal is aborted, and resolves once it has stopped. */
  run(stopping: AbortSignal): Promise<void>;
}

/** What a node says of a duty, and of the node that asks. */
interface Answer {
  readonly nodeId: NodeId;
  readonly term: number;
  readonly isAskerUp: boolean;
  readonly isWilling: boolean;
  readonly isHolding: boolean;
}

interface Tenure {
  readonly stopping: AbortController;
  readonly ended: Promise<void>;
  /** For each node that is up, when its silence begins to count. */
  dueAtMs: ReadonlyMap<NodeId, number>;
}

function isInTouch(tenure: Tenure, upIds: readonly NodeId[], heardIds: readonly NodeId[]): boolean {
  const nowMs = performance.now();
  const dueAtMsOf = (id: NodeId) =>
    heardIds.includes(id) ? 0 : (tenure.dueAtMs.get(id) ?? nowMs + NEWCOMER_MS);
  tenure.dueAtMs = new Map(upIds.map((id) => [id, dueAtMsOf(id)]));
  return 2 * heardIds.length > [...tenure.dueAtMs.values()].filter((atMs) => atMs <= nowMs).length;
}

/**
 * A node takes a duty when every other node that is up says that it does not hold it, and keeps it for as long as most
 * of them answer. So a node that is cut off stops by itself, though it never hears that it has been given up.
 */
export class Duty {
  readonly #cluster: Cluster;
  readonly #logger: Logger;
  readonly #key: string;
  readonly #work: Work;
  readonly #timer: NodeJS.Timeout;
  readonly #unlisten: () => void;
  #tenure: Tenure | undefined;
  #isChecking = false;
  isWilling = true;

  constructor(cluster: Cluster, logger: Logger, key: string, work: Work) {
    this.#cluster = cluster;
    this.#logger = logger;
    this.#key = key;
    this.#work = work;
    const check = () => void this.#check();
    this.#timer = setInterval(check, CHECK_INTERVAL_MS).unref();
    this.#unlisten = cluster.calls.onLink(check);
    queueMicrotask(check);
  }

  get isHolding(): boolean {
    return this.#tenure !== undefined;
  }

  async close(): Promise<void> {
    this.isWilling = false;
    clearInterval(this.#timer);
    this.#unlisten();
    this.#tenure?.stopping.abort();
    await this.#tenure?.ended;
  }

  async #check(): Promise<void> {
    if (this.#isChecking || !this.isWilling) return;
    this.#isChecking = true;
    try {
      if (this.isHolding || !(await this.#isAnothersTurn())) this.#judge(await this.#askAll());
    } finally {
      this.#isChecking = false;
    }
  }

  /** It saves every node from asking every other. */
  async #isAnothersTurn(): Promise<boolean> {
    const { calls, selfId } = this.#cluster;
    const owner = this.#cluster.ownerOf(this.#key);
    if (owner === undefined || owner === selfId) return owner === undefined;
    return calls.call<Answer>(owner, 'duties.ask', this.#key).then(
      ({ isWilling }) => isWilling,
      () => true,
    );
  }

  #askAll(): Promise<Answer[]> {
    return tellOthers<Answer>(this.#cluster, 'duties.ask', this.#key);
  }

  #judge(all: readonly Answer[]): void {
    const { selfId, term } = this.#cluster;
    const upIds = upNodeIds(this.#cluster);
    const answers = all.filter(({ nodeId }) => upIds.includes(nodeId));
    const isGivenUp = !upIds.includes(selfId) || answers.some((each) => each.term >= term && !each.isAskerUp);
    if (this.#tenure !== undefined) {
      const hasRival = answers.some(({ nodeId, isHolding }) => isHolding && nodeId < selfId);
      if (
        isGivenUp ||
        hasRival ||
        !isInTouch(this.#tenure, upIds, [selfId, ...answers.map(({ nodeId }) => nodeId)])
      )
        this.#resign(this.#tenure);
      return;
    }
    const isFree =
      answers.length === upIds.length - 1 && answers.every((each) => each.term === term && !each.isHolding);
    const willingIds = [selfId, ...answers.flatMap(({ nodeId, isWilling }) => (isWilling ? nodeId : []))];
    const owner = this.#cluster.ownerOf(this.#key);
    const chosen = willingIds.find((id) => id === owner) ?? Math.min(...willingIds);
    if (this.isWilling && !isGivenUp && isFree && chosen === selfId) this.#take();
  }

  #take(): void {
    const stopping = new AbortController();
    const ended = this.#work
      .run(stopping.signal)
      .catch((err) =>
        this.#logger.error({ err, duty: this.#key }, 'A duty failed, and will be taken up again.'),
      )
      .then(() => {
        this.#tenure = undefined;
      });
    this.#tenure = { stopping, ended, dueAtMs: new Map(upNodeIds(this.#cluster).map((id) => [id, 0])) };
  }

  #resign({ stopping }: Tenure): void {
    if (stopping.signal.aborted) return;
    this.#logger.warn(
      { duty: this.#key },
      'Out of touch with the cluster, so another node is left to run this.',
    );
    stopping.abort();
  }
}

/** A node answers for every duty, also for those that it cannot do. */
export class Duties {
  readonly #cluster: Cluster;
  readonly #logger: Logger;
  readonly #byKey = new Map<string, Duty>();

  private constructor(cluster: Cluster, logger: Logger) {
    this.#cluster = cluster;
    this.#logger = logger;
    cluster.calls.handle('duties.ask', (key: string, from): Answer => {
      const { isWilling = false, isHolding = false } = this.#byKey.get(key) ?? {};
      const { selfId: nodeId, term } = cluster;
      return { nodeId, term, isAskerUp: upNodeIds(cluster).includes(from), isWilling, isHolding };
    });
  }

  static readonly #ofCluster = new WeakMap<Cluster, Duties>();

  static of(cluster: Cluster, logger: Logger): Duties {
    const duties = Duties.#ofCluster.get(cluster) ?? new Duties(cluster, logger);
    Duties.#ofCluster.set(cluster, duties);
    return duties;
  }

  /** Of the nodes that offer to do what `key` names, one at a time runs its `work`. */
  offer(key: string, work: Work): Duty {
    const duty = new Duty(this.#cluster, this.#logger, key, work);
    this.#byKey.set(key, duty);
    return duty;
  }
}
