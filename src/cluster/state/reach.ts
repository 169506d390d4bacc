import { ignore } from '../../base/errors.js';
import type { NodeCalls } from '../../core/cluster.js';
import type { NodeId } from '../../shards/roles.js';
import { type Layout, quorumOf, votersOf } from './layout.js';

const CALL = 'leaders.links';

/**
 * Which nodes have links to which: this node's own, and what each of those last said of its own. It only chooses the time
 * for an election. None is unsafe for its being wrong.
 */
export class Reach {
  readonly #self: NodeId;
  readonly #calls: NodeCalls;
  readonly #own = new Set<NodeId>();
  readonly #theirs = new Map<NodeId, ReadonlySet<NodeId>>();
  readonly stop: () => void;

  constructor(self: NodeId, calls: NodeCalls, onChange: () => void) {
    this.#self = self;
    this.#calls = calls;
    calls.handle<NodeId[]>(CALL, (nodes, from) => {
      // It may have had no agent yet when it was first told.
      if (!this.#theirs.has(from)) this.#announce([from]);
      this.#theirs.set(from, new Set(nodes));
      onChange();
    });
    this.stop = calls.onLink((node, isUp) => {
      if (node === self) return;
      if (isUp) this.#own.add(node);
      else for (const known of [this.#own, this.#theirs]) known.delete(node);
      this.#announce(this.#own);
      onChange();
    });
  }

  /** Undefined if this node cannot tell. */
  sees(from: NodeId, to: NodeId): boolean | undefined {
    if (from === to) return true;
    if (from === this.#self) return this.#own.has(to);
    return this.#own.has(from) ? this.#theirs.get(from)?.has(to) : undefined;
  }

  hasMajority(layout: Layout, node: NodeId): boolean {
    return votersOf(layout).filter((copy) => this.sees(node, copy.node)).length >= quorumOf(layout);
  }

  /**
   * Whether so many copies have lost the leader that it cannot go on. A leader that keeps a majority is left to drop the
   * others, so a partial cut starts no tug of war.
   */
  hasLostLeader(layout: Layout): boolean {
    const voters = votersOf(layout);
    const lost = voters.filter(({ node }) => this.sees(node, layout.leader) === false);
    return voters.length - lost.length < quorumOf(layout);
  }

  /** A call fails only with its link, and the next link gets the news again. */
  #announce(to: Iterable<NodeId>): void {
    const nodes = [...this.#own];
    for (const node of to) this.#calls.call(node, CALL, nodes).catch(ignore);
  }
}
