/** What a node does for each partition of a cluster. */

/** From 1. A cluster never gives one out twice. */
export type NodeId = number;

export interface PartitionIds {
  readonly streamId: number;
  readonly topicId: number;
  readonly partitionId: number;
}
