import { useEffect, useLayoutEffect, useState } from 'preact/hooks';
import { useStore } from '../../lib/store.js';
import { Badge, Button } from '../../ui/layout.js';
import { Empty, Notice } from '../../ui/states.js';
import { MessageList, useOpened } from './list.js';
import type { View } from './payload.js';
import { type Followed, KEPT, Tail } from './tail.js';

const PHASE_TONES = { connecting: 'warn', live: 'good', ended: 'bad', paused: 'plain' } as const;

export function LiveMessages({ view, ...followed }: Followed & { view: View }) {
  const [tail, setTail] = useState(() => new Tail(followed));
  useEffect(() => {
    tail.run();
    return () => tail.stop();
  }, [tail]);
  const { messages, phase, notes, error } = useStore(tail.state);
  const [isPaused, setPaused] = useState(false);
  const opened = useOpened();
  const isReading = opened.isAnyOf(messages);
  const isHeld = isPaused || isReading;
  useLayoutEffect(() => tail.hold(isHeld), [tail, isHeld]);
  const shownPhase = isHeld && phase === 'live' ? 'paused' : phase;
  const toggle = () => {
    opened.closeAll();
    setPaused(!isHeld);
  };
  return (
    <>
      <div class="pager">
        <span role="status">
          <Badge tone={PHASE_TONES[shownPhase]}>{shownPhase}</Badge>{' '}
          {isReading ? 'New ones wait while a message is open.' : `Newest first, up to ${KEPT.messages}.`}
        </span>
        {error && <Button onClick={() => setTail(new Tail(followed))}>Start again</Button>}
        <Button onClick={toggle}>{isHeld ? 'Resume' : 'Pause'}</Button>
      </div>
      {error && <Notice tone="bad">{error.message}</Notice>}
      <div class="notes" role="status">
        {Object.entries(notes).map(([kind, text]) => (
          <Notice key={kind} tone={kind === 'wentBack' || kind === 'gap' ? 'warn' : undefined}>
            {text}
          </Notice>
        ))}
      </div>
      <MessageList messages={messages} view={view} opened={opened} />
      {messages.length === 0 && !error && (
        <Empty icon="overview" title="Waiting for messages">
          Those sent from now on appear here.
        </Empty>
      )}
    </>
  );
}
