/** Who holds which channel. The frames themselves pass from guest to guest without the supervisor. */
import { randomBytes } from 'node:crypto';
import { formatSize, MiB } from '../../config/quantities.js';
import { AppError, chosen, idOf } from '../abi.js';
import { CHANNEL_HEADER_BYTES, ChannelRing, ChannelState, MAX_READERS } from '../channel-ring.js';
import type { ChannelGrant } from '../runner/messages.js';
import { Resource } from './handles.js';
import type { Calls, Run } from './run.js';

const MIN_CAPACITY_BYTES = 64;
const MAX_CAPACITY_BYTES = 4 * MiB;
/** Over all the channels that one guest holds. */
const MAX_HELD_BYTES = 16 * MiB;

/** It lasts while any handle refers to it. */
export class SharedChannel {
  readonly ticket = randomBytes(16);
  readonly ring: ChannelRing;
  readonly free: () => void;
  holderCount = 0;
  readerCount = 0;

  constructor(ring: ChannelRing, free: () => void) {
    this.ring = ring;
    this.free = free;
  }
}

export class Channels {
  readonly #bells: Int32Array;
  readonly #byTicket = new Map<string, SharedChannel>();
  /** Used again, since shared memory is freed only once every thread that saw it has collected its garbage. */
  readonly #spare = new Map<number, ChannelRing[]>();

  constructor(bells: Int32Array) {
    this.#bells = bells;
  }

  create(wantedBytes: number, dropsWhenFull: boolean): SharedChannel {
    if (wantedBytes < 1 || wantedBytes > MAX_CAPACITY_BYTES) {
      throw new AppError(
        'limit',
        `A channel holds 1 byte to ${formatSize(MAX_CAPACITY_BYTES)}, not ${wantedBytes} bytes.`,
      );
    }
    const capacityBytes = 2 ** Math.ceil(Math.log2(Math.max(MIN_CAPACITY_BYTES, wantedBytes)));
    const spare = this.#spare.get(capacityBytes) ?? [];
    this.#spare.set(capacityBytes, spare);
    const ring =
      spare.pop() ??
      new ChannelRing(new SharedArrayBuffer(CHANNEL_HEADER_BYTES + capacityBytes), this.#bells);
    ring.reset(dropsWhenFull);
    const channel = new SharedChannel(ring, () => {
      this.#byTicket.delete(channel.ticket.toString('hex'));
      spare.push(ring);
    });
    this.#byTicket.set(channel.ticket.toString('hex'), channel);
    return channel;
  }

  redeem(ticket: string): SharedChannel {
    const channel = this.#byTicket.get(ticket);
    if (channel && channel.ring.state !== ChannelState.deleted) return channel;
    throw new AppError('notFound', 'No channel has that ticket.');
  }

  abandon(seat: number): void {
    for (const { ring } of this.#byTicket.values()) ring.abandon(seat);
  }
}

/** Keeps a channel alive. */
export class ChannelHold extends Resource {
  static readonly label: string = "a channel's registration";
  readonly shared: SharedChannel;
  readonly #onClose: () => void;

  constructor(shared: SharedChannel, onClose = () => {}) {
    super();
    this.shared = shared;
    this.#onClose = onClose;
    shared.holderCount += 1;
  }

  override close(): void {
    this.#onClose();
    if (--this.shared.holderCount === 0) this.shared.free();
  }
}

export class Channel extends ChannelHold {
  static override readonly label = 'a channel';
}

/** `onClose` is called if it is refused, too. */
export function grantChannel(
  run: Run,
  shared: SharedChannel,
  isReader = false,
  onClose = () => {},
): ChannelGrant {
  const readers = Number(isReader);
  shared.readerCount += readers;
  const hold = new (isReader ? ChannelHold : Channel)(shared, () => {
    shared.readerCount -= readers;
    onClose();
  });
  const held = new Set([shared, ...run.handles.all(ChannelHold).map((each) => each.shared)]);
  const heldBytes = [...held].reduce((bytes, { ring }) => bytes + ring.capacityBytes, 0);
  if (heldBytes > MAX_HELD_BYTES || shared.readerCount > MAX_READERS) {
    hold.close();
    const limits = `An application may hold ${formatSize(MAX_HELD_BYTES)} of channels, and a channel have ${MAX_READERS} readers.`;
    throw new AppError('limit', limits);
  }
  return { handle: run.handles.add(hold), memory: shared.ring.memory, isReader };
}

export const channelOf = (run: Run, handle: number) => run.handles.get(handle, Channel).shared;

export const channelCalls: Calls<
  | 'channel_create'
  | 'channel_share'
  | 'channel_attach'
  | 'channel_drain'
  | 'channel_delete'
  | 'channel_reader'
> = {
  channel_create: (run, capacityBytes, whenFull) =>
    grantChannel(
      run,
      run.app.supervisor.channels.create(capacityBytes, chosen([false, true], whenFull, 'The policy')),
    ),
  channel_share: (run, handle) => channelOf(run, handle).ticket,
  channel_attach: (run, ticket) =>
    grantChannel(run, run.app.supervisor.channels.redeem(idOf(ticket, 'A ticket'))),
  channel_drain: (run, handle) => channelOf(run, handle).ring.end(ChannelState.draining),
  channel_delete: (run, handle) => channelOf(run, handle).ring.end(ChannelState.deleted),
  channel_reader: (run, handle) => grantChannel(run, channelOf(run, handle), true),
};
