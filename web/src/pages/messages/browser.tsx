import { useState } from 'preact/hooks';
import type { Partition } from '../../api/types.js';
import { time } from '../../lib/format.js';
import { reloadAll } from '../../lib/use-resource.js';
import { openDialog } from '../../ui/dialog.js';
import { type Choices, Input, Select, valuesOf } from '../../ui/form.js';
import { Button, Card } from '../../ui/layout.js';
import { Needs } from '../../ui/states.js';
import type { View } from './payload.js';
import type { Seek } from './reading.js';
import { LiveMessages, StoredMessages } from './results.js';
import { SendMessage } from './send.js';

type Start = Seek['kind'] | 'live';

const STARTS: Choices = Object.entries({
  last: 'Newest',
  first: 'Oldest',
  offset: 'From an offset',
  timestamp: 'From a time',
  live: 'Live tail',
});
const VIEWS: Choices = Object.entries({ auto: 'Automatic', text: 'Text', json: 'JSON', hex: 'Hex' });
const HOUR_MS = 3_600_000;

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
  canPoll: boolean;
  canSend: boolean;
}) {
  const { path, partitions } = props;
  const [pickedId, setPartitionId] = useState(partitions?.find((each) => each.messages_count > 0)?.id ?? 0);
  const [pickedLiveId, setLivePartitionId] = useState<number>();
  // A partition may be deleted while it is shown.
  const exists = (id?: number) => partitions?.some((each) => each.id === id) ?? true;
  const partitionId = exists(pickedId) ? pickedId : 0;
  const livePartitionId = exists(pickedLiveId) ? pickedLiveId : undefined;
  const [start, setStart] = useState<Start>('last');
  const [asked, setAsked] = useState<Seek>({ kind: 'last' });
  // "Older" and "Newer" lead to offsets that mean nothing in another partition.
  const [paged, setPaged] = useState<{ partitionId: number; seek: Seek }>();
  const seek = paged?.partitionId === partitionId ? paged.seek : asked;
  const [view, setView] = useState<View>('auto');
  const [hourAgo] = useState(time((Date.now() - HOUR_MS) * 1000).replace(' ', 'T'));
  const isLive = start === 'live';

  const setSeek = (next: Seek) => {
    setAsked(next);
    setPaged(undefined);
  };
  const pickStart = (kind: Start) => {
    setStart(kind);
    if (kind === 'first' || kind === 'last') setSeek({ kind });
  };
  const submit = (form: HTMLFormElement) => {
    if (isLive) return;
    const values = valuesOf(form);
    const micros = Math.max(0, new Date(values('time')).getTime() * 1000);
    const next = { kind: start, value: start === 'timestamp' ? micros : values('offset') || undefined };
    if (JSON.stringify(next) === JSON.stringify(seek)) reloadAll();
    else setSeek(next);
  };
  const showSent = (id: number) => {
    if (isLive) return;
    setPartitionId(id);
    pickStart('last');
  };
  const send = props.canSend && (
    <Button
      look="primary"
      icon="send"
      onClick={() => openDialog(<SendMessage path={path} onSent={showSent} />)}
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
          onPick={isLive ? setLivePartitionId : (id) => setPartitionId(id ?? 0)}
        />
        <Select label="Show" choices={STARTS} value={start} onPick={(kind) => pickStart(kind as Start)} />
        {start === 'offset' && (
          <Input
            label="Offset"
            name="offset"
            inputMode="numeric"
            pattern="\d{1,20}"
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
            defaultValue={hourAgo}
            required
          />
        )}
        {!isLive && <button type="submit">{start === 'first' || start === 'last' ? 'Refresh' : 'Go'}</button>}
        <span class="spacer" />
        <Select label="View as" choices={VIEWS} value={view} onPick={(name) => setView(name as View)} />
        {send}
      </form>
      {isLive ? (
        <LiveMessages key={livePartitionId ?? 'all'} path={path} partitionId={livePartitionId} view={view} />
      ) : (
        <StoredMessages
          path={path}
          partitionId={partitionId}
          seek={seek}
          isNewestFirst={start === 'last'}
          view={view}
          onSeek={(next) => setPaged({ partitionId, seek: next })}
        />
      )}
    </Card>
  );
}
