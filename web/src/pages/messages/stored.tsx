import { useEffect, useRef, useState } from 'preact/hooks';
import type { Partition } from '../../api/types.js';
import { plural } from '../../lib/format.js';
import { REFRESH_MS, useResource } from '../../lib/use-resource.js';
import { Button } from '../../ui/layout.js';
import { Empty, Loaded, Notice } from '../../ui/states.js';
import { MessageList, useOpened } from './list.js';
import { goneNote, LOSS, wentBackNote } from './notes.js';
import type { View } from './payload.js';
import { hasGoneBack, type Page, readPage, type Seek } from './reading.js';

interface Props {
  readonly path: string;
  readonly partitionId: number;
  readonly partitions: readonly Partition[] | undefined;
  readonly seek: Seek;
  readonly isCompacted: boolean;
  readonly isNewestFirst: boolean;
  readonly view: View;
  readonly onSeek: (seek: Seek) => void;
}

function NoMessages({ seek, partitionId, partitions = [] }: Props) {
  const others = partitions.filter(({ id }) => id !== partitionId);
  const otherCount = others.reduce((sum, each) => sum + each.messages_count, 0);
  if (seek.kind !== 'first' && seek.kind !== 'last') {
    return <Empty title="No messages from there on">Try an earlier offset or time.</Empty>;
  }
  return (
    <Empty title={`No messages in partition ${partitionId}`}>
      {otherCount > 0
        ? `The other partitions hold ${plural(otherCount, 'message')}.`
        : 'Those that are sent appear here.'}
    </Empty>
  );
}

/** It is read again whenever the partition's figures, which the page shows above it, change. */
export function StoredMessages(props: Props) {
  const { path, partitionId, partitions, seek, onSeek } = props;
  const opened = useOpened();
  const shown = useRef<Page | undefined>(undefined);
  const [wentBack, setWentBack] = useState(false);
  const shownMessages = shown.current?.messages ?? [];
  // New messages would push an open one down, and then off the page.
  const isPinned = seek.kind === 'last' && opened.isAnyOf(shownMessages);
  const load = async () => {
    const isLost = shown.current !== undefined && (await hasGoneBack(path, shown.current));
    if (isLost) setWentBack(true);
    const end = (shownMessages.at(-1)?.offset ?? 0) + 1;
    return {
      isLost,
      ...(await readPage(path, partitionId, isPinned && !isLost ? { kind: 'before', value: end } : seek)),
    };
  };
  const partition = partitions?.find(({ id }) => id === partitionId);
  const figures = partition && [
    partition.context.incarnation,
    partition.current_offset,
    partition.messages_count,
  ];
  const page = useResource(JSON.stringify(seek), load, partitions ? 0 : REFRESH_MS, `${figures} ${isPinned}`);
  shown.current = page.data;
  const { messages = [], lastOffset = 0, isOldest = true, isLost } = page.data ?? {};
  const isPastTheEnd = isLost && messages.length === 0;
  useEffect(() => {
    if (isPastTheEnd) onSeek({ kind: 'last' });
  }, [isPastTheEnd]);

  const first = messages[0]?.offset ?? 0;
  const last = messages.at(-1)?.offset ?? 0;
  const askedOffset = seek.kind === 'offset' ? Number(seek.value) : Infinity;
  const isGap = askedOffset < first;
  // Only compaction takes messages from between others.
  const cause = isOldest ? (props.isCompacted ? `compaction, ${LOSS}` : LOSS) : 'compaction';
  const tone = cause === LOSS ? 'warn' : undefined;
  const turnTo = (next: Seek) => {
    setWentBack(false);
    onSeek(next);
  };
  return (
    <>
      <div class="pager">
        <span role="status">
          {messages.length > 0 && `Offsets ${first} to ${last}; the last is ${lastOffset}.`}
        </span>
        <Button isIdle={isOldest} onClick={() => turnTo({ kind: 'before', value: first })}>
          Older
        </Button>
        <Button
          isIdle={messages.length === 0 || last >= lastOffset || (seek.kind === 'last' && !isPinned)}
          onClick={() => turnTo({ kind: 'offset', value: last + 1 })}
        >
          Newer
        </Button>
      </div>
      <div class="notes" role="status">
        {wentBack && <Notice tone="warn">{wentBackNote(partitionId)}</Notice>}
        {isGap && <Notice tone={tone}>{goneNote(partitionId, askedOffset, first, cause)}</Notice>}
        {seek.kind === 'before' && first >= Number(seek.value) && (
          <Notice tone={tone}>The older messages are gone, by {cause}.</Notice>
        )}
      </div>
      <Loaded from={page}>
        {() =>
          messages.length > 0 ? (
            <MessageList
              messages={props.isNewestFirst ? messages.toReversed() : messages}
              view={props.view}
              opened={opened}
            />
          ) : (
            <NoMessages {...props} />
          )
        }
      </Loaded>
    </>
  );
}
