import { percent, rate, size } from '../../lib/format.js';
import { Card } from '../../ui/layout.js';
import { numberColumn, Table } from '../../ui/table.js';
import { shardAdvice } from './advice.js';
import type { Sample } from './history.js';
import { AdviceNotice, BUSY_COLUMN, LATELY } from './load.js';

export function Shards({ sample: { snapshot, lately } }: { sample: Sample }) {
  const rows = snapshot.shards.map((each) => {
    const hits = lately.rate('cacheHits', each.shard);
    const reads = hits + lately.rate('cacheMisses', each.shard);
    const busy = lately.rate('busySeconds', each.shard);
    return { ...each, name: `Shard ${each.shard}`, busy, hitShare: reads > 0 ? hits / reads : undefined };
  });
  const acceptors = snapshot.acceptors.map(({ thread }) => ({ busy: lately.busy(thread) }));
  return (
    <Card title="Load per shard" note={LATELY}>
      <Table<(typeof rows)[number]>
        label="Shards"
        rows={rows}
        keyOf={(row) => row.shard}
        columns={[
          { title: 'Shard', value: (row) => row.name },
          BUSY_COLUMN,
          numberColumn('Partitions', (row) => row.partitionCount),
          numberColumn('In/s', (row) => lately.rate('appendedMessages', row.shard), rate),
          numberColumn('Out/s', (row) => lately.rate('polledMessages', row.shard), rate),
          numberColumn('Written/s', (row) => lately.rate('appendedBytes', row.shard), size),
          numberColumn('Cache hits', (row) => row.hitShare, percent),
          numberColumn('Queued', (row) => row.requestRingBytes, size),
        ]}
      />
      <AdviceNotice advice={shardAdvice(rows, acceptors)} lately={lately} />
    </Card>
  );
}
