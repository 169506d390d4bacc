import type { NodeId } from '../../shards/roles.js';
import { type Layout, preferredLeaderOf } from './layout.js';

/** How many copies each node holds, and how many partitions it is to lead, once the moves under way are done. */
export class Load {
  #copies = new Map<NodeId, number>();
  #leads = new Map<NodeId, number>();

  static of(partitions: readonly { readonly layout: Layout }[]): Load {
    const load = new Load();
    for (const { layout } of partitions) load.add(layout, 1);
    return load;
  }

  clone(): Load {
    const load = new Load();
    load.#copies = new Map(this.#copies);
    load.#leads = new Map(this.#leads);
    return load;
  }

  copiesOn(node: NodeId): number {
    return this.#copies.get(node) ?? 0;
  }

  leadsOn(node: NodeId): number {
    return this.#leads.get(node) ?? 0;
  }

  add(layout: Layout, sign: 1 | -1): void {
    for (const { node } of layout.copies)
      if (node !== layout.leaving) this.#copies.set(node, this.copiesOn(node) + sign);
    const preferred = preferredLeaderOf(layout);
    this.#leads.set(preferred, this.leadsOn(preferred) + sign);
  }
}
