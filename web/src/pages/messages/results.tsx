import { useEffect, useState } from 'preact/hooks';
import { useStore } from '../../lib/store.js';
import { useResource } from '../../lib/use-resource.js';
import { Badge, Button } from '../../ui/layout.js';
import { Empty, Loaded, Notice } from '../../ui/states.js';
import { MessageList } from './list.js';
import type { View } from './payload.js';
import { readPage, type Seek } from './reading.js';
import { KEPT_MESSAGES, Tail } from './tail.js';

export function StoredMessages(props: {
  path: string;
  partitionId: number;
  seek: Seek;
  isNewestFirst: boolean;
  view: View;
  onSeek: (seek: Seek) => void;
}) {
  const { path, partitionId, seek, onSeek } = props;
  const page = useResource(
    JSON.stringify([path, partitionId, seek]),
    () => readPage(path, partitionId, seek),
    0,
  );
  const { messages = [], lastOffset = 0 } = page.data ?? {};
  const first = messages[0]?.offset ?? 0;
  const last = messages.at(-1)?.offset ?? 0;
  const isAtEdge = seek.kind === 'first' || seek.kind === 'last';
  // A poll for offsets that retention has taken starts at the oldest that is left.
  const isOldest =
    first === 0 || seek.kind === 'first' || (seek.kind === 'before' && last >= Number(seek.value));
  const older = () => onSeek({ kind: 'before', value: first });
  const newer = () => onSeek({ kind: 'offset', value: last + 1 });
  return (
    <>
      <div class="pager">
        <span role="status">
          {messages.length > 0 && `Offsets ${first} to ${last}; the last is ${lastOffset}.`}
        </span>
        <Button isIdle={isOldest} onClick={older}>
          Older
        </Button>
        <Button isIdle={messages.length === 0 || last >= lastOffset} onClick={newer}>
          Newer
        </Button>
      </div>
      <Loaded from={page}>
        {() =>
          messages.length > 0 ? (
            <MessageList
              messages={props.isNewestFirst ? messages.toReversed() : messages}
              view={props.view}
            />
          ) : (
            <Empty title={isAtEdge ? 'No messages in this partition' : 'No messages from there on'}>
              {isAtEdge ? 'Send one, or choose another partition.' : 'Try an earlier offset or time.'}
            </Empty>
          )
        }
      </Loaded>
    </>
  );
}

const PHASE_TONES = { connecting: 'warn', live: 'good', ended: 'bad', paused: 'plain' } as const;

export function LiveMessages({
  path,
  partitionId,
  view,
}: {
  path: string;
  partitionId?: number;
  view: View;
}) {
  const [tail, setTail] = useState(() => new Tail());
  useEffect(() => {
    tail.run(path, partitionId);
    return () => tail.stop();
  }, [tail]);
  const state = useStore(tail.state);
  const [frozen, setFrozen] = useState<typeof state.messages>();
  const messages = frozen ?? state.messages;
  const phase = frozen ? 'paused' : state.phase;
  return (
    <>
      <div class="pager">
        <span role="status">
          <Badge tone={PHASE_TONES[phase]}>{phase}</Badge> Newest first, up to {KEPT_MESSAGES}.
          {state.hasSkipped && ' Messages came too fast, so some were skipped.'}
        </span>
        {state.error && <Button onClick={() => setTail(new Tail())}>Start again</Button>}
        <Button onClick={() => setFrozen(frozen ? undefined : state.messages)}>
          {frozen ? 'Resume' : 'Pause'}
        </Button>
      </div>
      {state.error && <Notice tone="bad">{state.error.message}</Notice>}
      <MessageList messages={messages} view={view} />
      {messages.length === 0 && !state.error && (
        <Empty icon="overview" title="Waiting for messages">
          Those sent from now on appear here.
        </Empty>
      )}
    </>
  );
}
