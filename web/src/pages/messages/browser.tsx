import { useEffect, useState } from 'preact/hooks';
import type { Partition } from '../../api/types.js';
import { time } from '../../lib/format.js';
import { changeQuery, query } from '../../lib/router.js';
import { useStore } from '../../lib/store.js';
import { reloadAll } from '../../lib/use-resource.js';
import { openDialog } from '../../ui/dialog.js';
import { type Choices, Input, Select, valuesOf } from '../../ui/form.js';
import { Button, Card } from '../../ui/layout.js';
import { Needs } from '../../ui/states.js';
import { LiveMessages } from './live.js';
import { pageOf, placeIn, STARTS, VIEWS } from './place.js';
import { SendMessage } from './send.js';
import { StoredMessages } from './stored.js';

const HOUR_MS = 3_600_000;

const pickPartition = (id?: number) => changeQuery({ partition: id?.toString(), page: undefined });

function PartitionField(props: {
  partitions?: readonly Partition[];
  value?: number;
  allowsAll: boolean;
  onPick: (id?: number) => void;
}) {
  const { partitions, allowsAll } = props;
  const value = String(props.value ?? '');
  const pick = (text: string) => props.onPick(text === '' ? undefined : Number(text));
  if (!partitions) {
    return (
      <Input
        key={allowsAll}
        label="Partition"
        type="number"
        min={0}
        placeholder="All"
        defaultValue={value}
        onChange={({ currentTarget }) => pick(currentTarget.value)}
      />
    );
  }
  const choices: Choices = partitions.map(({ id }) => [String(id), String(id)]);
  return (
    <Select
      label="Partition"
      choices={allowsAll ? [['', 'All'], ...choices] : choices}
      value={value}
      onPick={pick}
    />
  );
}

/** `partitions` is missing for a user who may use the topic but not see it. */
export function MessageBrowser(props: {
  path: string;
  partitions?: readonly Partition[];
  isCompacted: boolean;
  canPoll: boolean;
  canSend: boolean;
}) {
  const { path, partitions, isCompacted } = props;
  const place = placeIn(useStore(query));
  const { at, view } = place;
  // A partition may be deleted while it is shown.
  const ifThere = (id?: number) => (partitions?.every((each) => each.id !== id) ? undefined : id);
  const pickedId = ifThere(place.partitionId);
  const filledId = partitions?.find((each) => each.messages_count > 0)?.id;
  const partitionId = pickedId ?? filledId ?? 0;
  const livePartitionId = ifThere(place.livePartitionId);
  const seek =
    pickedId === place.partitionId ? place.seek : placeIn({ ...query.value, page: undefined }).seek;
  // Until one is picked, it is the first to have messages, and stays so when another gets some.
  useEffect(() => {
    if (pickedId === undefined && (filledId ?? place.partitionId) !== undefined) pickPartition(filledId);
  }, [pickedId, filledId, place.partitionId]);
  // "From an offset" and "From a time" show their field, and take effect on "Go".
  const [pending, setPending] = useState<string>();
  const start = pending ?? place.start;
  const isLive = place.start === 'live';
  const [hourAgo] = useState((Date.now() - HOUR_MS) * 1000);

  const show = (kind: string, value?: string) => {
    setPending(undefined);
    changeQuery({ show: kind === 'last' ? undefined : kind, at: value, page: undefined });
  };
  const pickStart = (kind: string) => {
    if (kind !== 'offset' && kind !== 'timestamp') return show(kind);
    if (isLive) show('last');
    setPending(kind);
  };
  const submit = (form: HTMLFormElement) => {
    const values = valuesOf(form);
    const micros = Math.max(0, new Date(values('time')).getTime() * 1000);
    show(start, start === 'timestamp' ? String(micros) : values('offset') || undefined);
    reloadAll();
  };
  const showSent = (id: number) => {
    if (isLive) return;
    pickPartition(id);
    show('last');
  };
  const send = props.canSend && (
    <Button
      look="primary"
      icon="send"
      onClick={() => openDialog(<SendMessage path={path} needsKey={isCompacted} onSent={showSent} />)}
    >
      Send a message
    </Button>
  );

  if (!props.canPoll) {
    return (
      <Card title="Messages" actions={send}>
        <Needs flag="poll_messages">Without it, messages are not shown.</Needs>
      </Card>
    );
  }
  return (
    <Card>
      <form
        class="toolbar"
        onSubmit={(event) => {
          event.preventDefault();
          submit(event.currentTarget);
        }}
      >
        <PartitionField
          partitions={partitions}
          allowsAll={isLive}
          value={isLive ? livePartitionId : partitionId}
          onPick={isLive ? (id) => changeQuery({ follow: id?.toString() }) : pickPartition}
        />
        <Select label="Show" choices={Object.entries(STARTS)} value={start} onPick={pickStart} />
        {start === 'offset' && (
          <Input
            label="Offset"
            name="offset"
            inputMode="numeric"
            pattern="\d{1,19}"
            defaultValue={place.start === start ? at : undefined}
            title="A whole number"
            required
          />
        )}
        {start === 'timestamp' && (
          <Input
            label="Local time"
            name="time"
            type="datetime-local"
            step={1}
            defaultValue={time(place.start === start && at ? Number(at) : hourAgo).replace(' ', 'T')}
            required
          />
        )}
        {!isLive && <button type="submit">{start === 'first' || start === 'last' ? 'Refresh' : 'Go'}</button>}
        <span class="spacer" />
        <Select
          label="View as"
          choices={Object.entries(VIEWS)}
          value={view}
          onPick={(name) => changeQuery({ view: name === 'auto' ? undefined : name })}
        />
        {send}
      </form>
      {isLive ? (
        <LiveMessages
          key={livePartitionId ?? 'all'}
          path={path}
          partitionId={livePartitionId}
          maySeeTopic={partitions !== undefined}
          view={view}
        />
      ) : (
        <StoredMessages
          key={partitionId}
          partitions={partitions}
          path={path}
          partitionId={partitionId}
          seek={seek}
          isCompacted={isCompacted}
          isNewestFirst={place.start === 'last'}
          view={view}
          onSeek={(next) => changeQuery({ page: pageOf(next) })}
        />
      )}
    </Card>
  );
}
