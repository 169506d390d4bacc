/** Where a partition's copies are, how each stands, and which leads. */
import type { NodeId } from '../../shards/roles.js';

/** These numbers are stored. The first five are in the in-sync set: the leader waits for them. */
export const Standing = {
  /** It holds all that was acknowledged, and may lead. */
  trusted: 0,
  /** It stopped cleanly, and has not caught up since. It lacks nothing, unless its files were harmed meanwhile. */
  stopped: 1,
  /** Its process died on a machine that went on running. */
  restarted: 2,
  /** Its machine went down, so it may have lost what was not synced. */
  rebooted: 3,
  damaged: 4,
  behind: 5,
  /** A new copy. It does not count towards the majority's size until it has caught up. */
  joining: 6,
} as const;
export type Standing = (typeof Standing)[keyof typeof Standing];

export const NOBODY = 0;

export interface Copy {
  readonly node: NodeId;
  readonly standing: Standing;
}

/** Never changed, so partitions share one. */
export interface Layout {
  readonly epoch: number;
  readonly leader: NodeId;
  /** The copy to drop once none is joining. */
  readonly leaving: NodeId;
  /** The first that is not leaving is to lead when it can. */
  readonly copies: readonly Copy[];
}

/** The epoch, the leader, the leaving node, and then each copy's node and standing. */
export type PackedLayout = readonly number[];

export function pack({ epoch, leader, leaving, copies }: Layout): PackedLayout {
  const packed = [epoch, leader, leaving];
  for (const { node, standing } of copies) packed.push(node, standing);
  return packed;
}

export function unpack([epoch = 0, leader = NOBODY, leaving = NOBODY, ...rest]: PackedLayout): Layout {
  const copies: Copy[] = [];
  for (let at = 0; at < rest.length; at += 2)
    copies.push({ node: rest[at] as NodeId, standing: rest[at + 1] as Standing });
  return { epoch, leader, leaving, copies };
}

export const isTrusted = (copy: Copy): boolean => copy.standing === Standing.trusted;
export const isAwaited = (copy: Copy): boolean => copy.standing < Standing.behind;
export const isJoining = (copy: Copy): boolean => copy.standing === Standing.joining;
export const votersOf = (layout: Layout): Copy[] => layout.copies.filter((copy) => !isJoining(copy));

/** How many copies must hold a write before it is acknowledged. */
export const quorumOf = (layout: Layout): number => (votersOf(layout).length >> 1) + 1;

export const copyOn = (layout: Layout, node: NodeId): Copy | undefined =>
  layout.copies.find((copy) => copy.node === node);

export const preferredLeaderOf = (layout: Layout): NodeId =>
  layout.copies.find(({ node }) => node !== layout.leaving)?.node ?? NOBODY;

export function withStanding(layout: Layout, node: NodeId, standing: Standing): Layout {
  return { ...layout, copies: layout.copies.map((copy) => (copy.node === node ? { node, standing } : copy)) };
}

export function withoutLeader(layout: Layout, node: NodeId): Layout {
  return layout.leader === node ? { ...layout, leader: NOBODY } : layout;
}

export function withoutCopy(layout: Layout, node: NodeId): Layout {
  const leaving = layout.leaving === node ? NOBODY : layout.leaving;
  return {
    ...withoutLeader(layout, node),
    leaving,
    copies: layout.copies.filter((copy) => copy.node !== node),
  };
}
