import { ApiError } from '../../api/http.js';
import { Store } from '../../lib/store.js';
import { onReload, REFRESH_MS } from '../../lib/use-resource.js';
import { follow, nextOffsets, type Position } from './events.js';
import { Newest } from './newest.js';
import { goneNote, wentBackNote } from './notes.js';
import { type Message, readBounds, readPage } from './reading.js';

export const KEPT = { messages: 200, bytes: 16 * 1024 * 1024 };
/** Past either in one second, the tail skips ahead, so that a busy topic swamps neither tab nor broker. */
const PER_SECOND = { messages: 1000, bytes: 4 * 1024 * 1024 };
const PAUSE_MS = 1000;
const SHOW_MS = 150;

export interface Followed {
  readonly path: string;
  /** Undefined for all. */
  readonly partitionId: number | undefined;
  readonly maySeeTopic: boolean;
}

interface TailState {
  /** Newest first. */
  readonly messages: readonly Message[];
  readonly phase: 'connecting' | 'live' | 'ended';
  /** The latest of each kind. */
  readonly notes: Readonly<Partial<Record<'tooFast' | 'wentBack' | 'gap' | 'removed', string>>>;
  readonly error?: Error;
}

const pause = () => new Promise((resolve) => setTimeout(resolve, PAUSE_MS));

/** Follows a topic from its end, and shows only what the topic still holds. */
export class Tail {
  readonly state = new Store<TailState>({ messages: [], phase: 'connecting', notes: {} });
  readonly #followed: Followed;
  readonly #newest = new Newest(KEPT);
  readonly #stopped = new AbortController();
  #position: Position | undefined;
  /** The next connection starts at the end, and reads back from there towards the position. */
  #isBehind = false;
  #hasSkipped = false;
  #isHeld = false;
  #showTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(followed: Followed) {
    this.#followed = followed;
  }

  async run(): Promise<void> {
    // What stops a check stops the stream too, which reports it.
    const check = () => document.hidden || this.#removeDeleted().catch(() => undefined);
    const timer = setInterval(check, REFRESH_MS);
    const unsubscribe = onReload(check);
    while (!this.#stopped.signal.aborted) {
      const connection = new AbortController();
      try {
        await this.#read(AbortSignal.any([connection.signal, this.#stopped.signal]));
      } catch (error) {
        if (!this.#mayPass(error)) {
          this.#update({ phase: 'ended', error: error as Error });
          break;
        }
        this.#update({ phase: 'connecting' });
        await pause();
      } finally {
        connection.abort();
      }
    }
    clearInterval(timer);
    unsubscribe();
  }

  stop(): void {
    this.#stopped.abort();
  }

  /** While it is held, new messages are kept but not shown. */
  hold(isHeld: boolean): void {
    this.#isHeld = isHeld;
    this.#show();
  }

  #mayPass(error: unknown): boolean {
    if (!(error instanceof ApiError)) return false;
    // A topic may be without partitions for a while.
    return (
      error.mayPass || (this.#followed.partitionId === undefined && error.code === 'partition_not_found')
    );
  }

  async #read(signal: AbortSignal): Promise<void> {
    const { path, partitionId } = this.#followed;
    let second = { endsAtMs: 0, messages: 0, bytes: 0 };
    const resumed = this.#isBehind ? undefined : this.#position;
    for await (const event of follow(path, partitionId, resumed, signal)) {
      if (this.#isBehind) await this.#catchUp(event.position);
      if (event.kind === 'message') {
        const nowMs = performance.now();
        if (nowMs > second.endsAtMs) second = { endsAtMs: nowMs + 1000, messages: 0, bytes: 0 };
        this.#isBehind = second.messages >= PER_SECOND.messages || second.bytes >= PER_SECOND.bytes;
        if (this.#isBehind) return;
        second.messages += 1;
        second.bytes += event.message.sizeBytes;
        // A partition that was deleted and made anew gives its offsets again.
        this.#removeFrom(event.message.partitionId, event.message.offset);
        this.#newest.add(event.message);
        this.#showTimer ??= setTimeout(() => this.#show(), SHOW_MS);
      } else if (event.kind === 'position') {
        this.#update({ phase: 'live' });
      } else if (event.kind === 'rewound') {
        this.#goBack(event.partitionId, event.to);
      } else {
        this.#note('gap', goneNote(event.partitionId, event.from, event.to));
      }
      this.#position = event.position;
    }
    await pause();
  }

  async #catchUp(end: Position): Promise<void> {
    const read = nextOffsets(this.#position ?? end);
    const unread = [...nextOffsets(end)].map(([partitionId, to]) => ({
      partitionId,
      from: read.get(partitionId) ?? 0,
      to,
    }));
    for (const { partitionId, from, to } of unread) {
      if (to < from) this.#goBack(partitionId, to);
      // Left by an attempt that was cut short.
      this.#removeFrom(partitionId, from);
    }
    await this.#newest.fillFrom(
      unread,
      async (partitionId, value, count) =>
        (await readPage(this.#followed.path, partitionId, { kind: 'before', value }, count)).messages,
    );
    this.#position = end;
    this.#isBehind = false;
    this.#hasSkipped = true;
    this.#show();
    await pause();
  }

  #goBack(partitionId: number, to: number): void {
    this.#removeFrom(partitionId, to);
    this.#note('wentBack', wentBackNote(partitionId, to));
  }

  /** The stream does not tell of what is deleted behind its position. */
  async #removeDeleted(): Promise<void> {
    const { path, maySeeTopic } = this.#followed;
    // The answer says nothing of messages that come while it is on its way.
    const known = new Set([...this.#newest.messages, ...this.state.value.messages]);
    if (known.size === 0) return;
    const newestFirst = [...known].sort((a, b) => b.offset - a.offset);
    const oldestOffsets = new Map(newestFirst.map(({ partitionId, offset }) => [partitionId, offset]));
    const bounds = await readBounds(path, oldestOffsets, maySeeTopic);
    const isStored = ({ partitionId, offset }: Message) => {
      const held = bounds.get(partitionId);
      return held !== undefined && offset >= held.firstOffset && offset <= held.lastOffset;
    };
    if (this.#remove((message) => known.has(message) && !isStored(message))) {
      this.#note('removed', 'Messages that the topic no longer holds have left the list.');
    }
  }

  #removeFrom(partitionId: number, offset: number): void {
    this.#remove((message) => message.partitionId === partitionId && message.offset >= offset);
  }

  /** Whether any of them was shown. */
  #remove(isGone: (message: Message) => boolean): boolean {
    const shown = this.state.value.messages;
    const messages = shown.filter((message) => !isGone(message));
    this.#newest.remove(isGone);
    if (messages.length < shown.length) this.#update({ messages });
    return messages.length < shown.length;
  }

  #show(): void {
    clearTimeout(this.#showTimer);
    this.#showTimer = undefined;
    if (this.#isHeld) return;
    this.#update({ messages: this.#newest.messages });
    if (this.#hasSkipped)
      this.#note('tooFast', 'Messages came too fast, so some were skipped for the newest.');
  }

  #note(kind: keyof TailState['notes'], text: string): void {
    this.#update({ notes: { ...this.state.value.notes, [kind]: text } });
  }

  #update(change: Partial<TailState>): void {
    if (!this.#stopped.signal.aborted) this.state.set({ ...this.state.value, ...change });
  }
}
