import {
  channel_attach,
  channel_create,
  channel_delete,
  channel_drain,
  channel_read,
  channel_reader,
  channel_share,
  channel_write,
} from './galgo_v1';
import { arrived, FOREVER, must, Resource, result, succeeded } from './runtime';

export enum WhenFull {
  park = 0,
  drop = 1,
}

/** It gets every frame that is written, and holds the writers back until it has. */
export class ChannelReader extends Resource {
  read(timeoutMs: i32 = FOREVER): Uint8Array | null {
    return arrived(channel_read(this.handle, timeoutMs)) ? result() : null;
  }
}

export function channelOrNull(returned: i32): Channel | null {
  return succeeded(returned) ? new Channel(returned) : null;
}

export class Channel extends Resource {
  static create(capacityBytes: i32 = 65_536, whenFull: WhenFull = WhenFull.park): Channel {
    return new Channel(must(channel_create(capacityBytes, whenFull)));
  }

  static attach(ticket: Uint8Array): Channel | null {
    return channelOrNull(channel_attach(ticket.dataStart, ticket.length));
  }

  /** A secret of 16 bytes, with which another application can attach. */
  share(): Uint8Array {
    must(channel_share(this.handle));
    return result();
  }

  reader(): ChannelReader {
    return new ChannelReader(must(channel_reader(this.handle)));
  }

  /** False if the frame was dropped, or the channel has ended. */
  write(frame: Uint8Array, timeoutMs: i32 = FOREVER): bool {
    const written = channel_write(this.handle, frame.dataStart, frame.length, timeoutMs);
    return arrived(written) && written === 1;
  }

  detach(): void {
    this.close();
  }

  /** Refuses further frames, and lets readers finish. */
  drain(): void {
    must(channel_drain(this.handle));
  }

  /** Ends it for writers and readers at once. */
  delete(): void {
    must(channel_delete(this.handle));
  }
}
