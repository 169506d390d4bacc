/** Plans where copies move. A new copy joins and catches up, and the leader then drops the one that is leaving. */
import type { NodeId } from '../../shards/roles.js';
import { Assignments } from './assignments.js';
import type { ClusterChange } from './changes.js';
import type { ClusterState, TopicState } from './cluster-state.js';
import {
  isJoining,
  isTrusted,
  type Layout,
  NOBODY,
  preferredLeaderOf,
  Standing,
  withoutCopy,
} from './layout.js';
import { Load } from './load.js';
import { cheapest, rackMates } from './placement.js';

export const wantedCopies = (state: ClusterState, topic: TopicState): number =>
  Math.min(topic.copyCount, state.nodes.size);

const nodesOf = (layout: Layout) => layout.copies.map(({ node }) => node);
const isMoving = (layout: Layout) => layout.leaving !== NOBODY || layout.copies.some(isJoining);

/** A move that waits for a node to return takes nothing from the others. */
function isUnderWay(state: ClusterState, layout: Layout): boolean {
  return state.isUp(layout.leader) && layout.copies.some((copy) => isJoining(copy) && state.isUp(copy.node));
}

/** Whether moving one from the first to the second evens out the topic, or else the cluster at no cost to the topic. */
function evensOut(topicGap: number, clusterGap: number): boolean {
  return topicGap >= 2 || (topicGap === 1 && clusterGap >= 2);
}

/** One topic's next moves. Each lowers a sum that cannot fall for ever, so they end. */
class TopicPlan {
  readonly #state: ClusterState;
  readonly #wanted: number;
  readonly #inTopic: Load;
  readonly #inAll: Load;

  constructor(state: ClusterState, topic: TopicState, inAll: Load) {
    this.#state = state;
    this.#wanted = wantedCopies(state, topic);
    this.#inTopic = Load.of(topic.partitions);
    this.#inAll = inAll;
  }

  record(before: Layout, after: Layout): void {
    for (const load of [this.#inTopic, this.#inAll]) {
      load.add(before, -1);
      load.add(after, 1);
    }
  }

  /** Calls off a move that has lost its point. */
  amend(layout: Layout): Layout | undefined {
    const stayingCount = layout.copies.length - Number(layout.leaving !== NOBODY);
    const useless = layout.copies.find(
      (copy) => isJoining(copy) && (stayingCount > this.#wanted || this.#isDraining(copy.node)),
    );
    if (useless && layout.copies.length > 1) return withoutCopy(layout, useless.node);
    return layout.leaving !== NOBODY && stayingCount < this.#wanted
      ? { ...layout, leaving: NOBODY }
      : undefined;
  }

  lower(layout: Layout): Layout | undefined {
    if (layout.copies.length <= this.#wanted) return undefined;
    const spare = cheapest(layout.copies, (copy) => [
      Number(isTrusted(copy) && this.#state.isUp(copy.node)),
      Number(!this.#isDraining(copy.node)),
      -rackMates(this.#state, copy.node, nodesOf(layout)),
      -this.#inTopic.copiesOn(copy.node),
      Number(copy.node === layout.leader),
    ]);
    return spare && { ...layout, leaving: spare.node };
  }

  /** Adds a copy that is missing, or moves one off a draining node. */
  repair(layout: Layout): Layout | undefined {
    if (layout.copies.length >= this.#wanted) {
      const from = nodesOf(layout).find((node) => this.#isDraining(node));
      return from === undefined ? undefined : this.#replace(layout, from, this.#targetFor(layout, from));
    }
    const node = this.#targetFor(layout, NOBODY);
    if (node === undefined) return undefined;
    const raised = { ...layout, copies: [...layout.copies, { node, standing: Standing.joining }] };
    return (raised.copies.length < this.#wanted && this.repair(raised)) || raised;
  }

  spreadCopies(layout: Layout): Layout | undefined {
    const nodes = nodesOf(layout);
    for (const from of nodes.toSorted((a, b) => this.#inTopic.copiesOn(b) - this.#inTopic.copiesOn(a))) {
      const to = this.#targetFor(layout, from);
      if (to === undefined) return undefined;
      const others = nodes.filter((node) => node !== from);
      const rackGain = rackMates(this.#state, from, others) - rackMates(this.#state, to, others);
      const gapIn = (load: Load) => load.copiesOn(from) - load.copiesOn(to);
      if (rackGain > 0 || (rackGain === 0 && evensOut(gapIn(this.#inTopic), gapIn(this.#inAll))))
        return this.#replace(layout, from, to);
    }
    return undefined;
  }

  spreadLeaders(layout: Layout): Layout | undefined {
    const from = preferredLeaderOf(layout);
    const willing = layout.copies.filter(({ node }) => !this.#isDraining(node));
    const to = cheapest(willing, ({ node }) => [this.#inTopic.leadsOn(node), this.#inAll.leadsOn(node)]);
    if (to === undefined) return undefined;
    const gapIn = (load: Load) => load.leadsOn(from) - load.leadsOn(to.node);
    if (!evensOut(gapIn(this.#inTopic), gapIn(this.#inAll))) return undefined;
    return { ...layout, copies: [to, ...layout.copies.filter((copy) => copy !== to)] };
  }

  #isDraining(node: NodeId): boolean {
    return this.#state.nodes.get(node)?.isDraining === true;
  }

  #targetFor(layout: Layout, from: NodeId): NodeId | undefined {
    const nodes = nodesOf(layout);
    const others = nodes.filter((node) => node !== from);
    const free = [...this.#state.nodes.keys()].filter(
      (node) => this.#state.isUp(node) && !this.#isDraining(node) && !nodes.includes(node),
    );
    return cheapest(free, (node) => [
      rackMates(this.#state, node, others),
      this.#inTopic.copiesOn(node),
      this.#inAll.copiesOn(node),
    ]);
  }

  #replace(layout: Layout, from: NodeId, to: NodeId | undefined): Layout | undefined {
    if (to === undefined) return undefined;
    const copies = layout.copies.flatMap((copy) =>
      copy.node === from ? [{ node: to, standing: Standing.joining }, copy] : [copy],
    );
    return { ...layout, leaving: from, copies };
  }
}

/** At most `maxMoves` partitions are being copied at once. Evening out waits until nothing is missing and every node is up. */
export function planMoves(state: ClusterState, maxMoves: number): ClusterChange[] {
  let room = maxMoves;
  for (const { layout } of state.partitions()) if (isUnderWay(state, layout)) room -= 1;

  const plan = (next: (topic: TopicPlan, layout: Layout) => Layout | undefined): ClusterChange[] => {
    const assignments = new Assignments();
    const inAll = state.load.clone();
    for (const topic of state.topics()) {
      const topicPlan = new TopicPlan(state, topic, inAll);
      const settled = new Set<Layout>();
      for (const partition of topic.partitions) {
        const { layout } = partition;
        if (assignments.isFull) return assignments.changes();
        const after = settled.has(layout) ? undefined : next(topicPlan, layout);
        settled.add(layout);
        if (after === undefined) continue;
        if (after.copies.length > layout.copies.length) room -= 1;
        settled.clear();
        topicPlan.record(layout, after);
        assignments.add(partition, after);
      }
    }
    return assignments.changes();
  };

  const needed = plan((topic, layout) => {
    if (isMoving(layout)) return topic.amend(layout);
    const hasSource = state.isUp(layout.leader) || layout.copies.length === 0;
    return topic.lower(layout) ?? (hasSource && room > 0 ? topic.repair(layout) : undefined);
  });
  if (needed.length > 0 || ![...state.nodes.keys()].every((node) => state.isUp(node))) return needed;
  return plan((topic, layout) => {
    if (isMoving(layout) || !state.isUp(layout.leader)) return undefined;
    return (room > 0 ? topic.spreadCopies(layout) : undefined) ?? topic.spreadLeaders(layout);
  });
}
