import { percent, rate, size } from '../../lib/format.js';
import { Card } from '../../ui/layout.js';
import { Notice } from '../../ui/states.js';
import { numberColumn, Table } from '../../ui/table.js';
import type { Sample } from './history.js';
import { shardAdvice } from './rates.js';

function Busy({ share, label }: { share: number; label: string }) {
  return (
    <span class="busy">
      <meter value={share} low={0.6} high={0.8} optimum={0} aria-label={`${label} busy`} />
      <span>{percent(Math.min(1, share))}</span>
    </span>
  );
}

export function Shards({ sample: { snapshot, lately } }: { sample: Sample }) {
  const rows = snapshot.shards.map((each) => {
    const hits = lately.rate('cacheHits', each.shard);
    const reads = hits + lately.rate('cacheMisses', each.shard);
    const busy = lately.rate('busySeconds', each.shard);
    return { ...each, name: `Shard ${each.shard}`, busy, hitShare: reads > 0 ? hits / reads : undefined };
  });
  const advice = shardAdvice(lately.acceptorBusy, rows);
  return (
    <Card
      title="Load per shard"
      note="Over the last ten seconds."
      actions={
        <>
          <span class="muted">Network thread</span>
          <Busy label="Network thread" share={lately.acceptorBusy} />
        </>
      }
    >
      <Table<(typeof rows)[number]>
        label="Shards"
        rows={rows}
        keyOf={(row) => row.shard}
        columns={[
          { title: 'Shard', value: (row) => row.name },
          {
            title: 'Busy',
            value: (row) => row.busy,
            show: (row) => <Busy label={row.name} share={row.busy} />,
          },
          numberColumn('Partitions', (row) => row.partitionCount),
          numberColumn('In/s', (row) => lately.rate('appendedMessages', row.shard), rate),
          numberColumn('Out/s', (row) => lately.rate('polledMessages', row.shard), rate),
          numberColumn('Written/s', (row) => lately.rate('appendedBytes', row.shard), size),
          numberColumn('Cache hits', (row) => row.hitShare, percent),
          numberColumn('Queued', (row) => row.requestRingBytes, size),
        ]}
      />
      <Notice tone={advice.tone}>{lately.seconds > 0 ? advice.text : 'Measuring…'}</Notice>
    </Card>
  );
}
