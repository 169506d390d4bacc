/** What the operation `kafka.groups` lists: one of Kafka's groups on one topic that it reads or has offsets in. */
export interface KafkaGroupLag {
  readonly streamId: number;
  readonly stream: string;
  readonly topicId: number;
  readonly topic: string;
  readonly group: string;
  readonly state: 'Empty' | 'PreparingRebalance' | 'CompletingRebalance' | 'Stable';
  /** Of the whole group. */
  readonly memberCount: number;
  /** Messages past the group's offsets, in the partitions where it has one. */
  readonly lag: number;
}
