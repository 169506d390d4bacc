import { Doorbell } from '../../ring/doorbell.js';
import { Inbox, Outbox } from '../../ring/mailbox.js';
import type { LinkMemory, PortMemory } from '../setup.js';
import { DirectWriter } from './direct-writer.js';

/** A shard's end of one port. */
export class PortRings {
  readonly inbox: Inbox;
  readonly out: Outbox;
  readonly bell: Doorbell;
  readonly direct: DirectWriter;
  /** Whether `out` has something that the port must be woken for. */
  hasNews = false;

  /** `messages` is the memory in which polls are rendered. */
  constructor({ requests, replies, portBell, loans }: PortMemory & LinkMemory, messages: WebAssembly.Memory) {
    this.inbox = new Inbox(requests);
    this.out = new Outbox(replies);
    this.bell = new Doorbell(portBell);
    this.direct = new DirectWriter(loans, messages);
  }

  /** A port that does not take its replies gets no more served, and the others go on. */
  get hasRequests(): boolean {
    // It may have made room without seeing that we were about to park.
    if (this.out.isCongested) this.publish();
    return !this.out.isCongested && !this.inbox.isEmpty;
  }

  publish(): void {
    if (!this.hasNews && !this.out.isCongested) return;
    this.hasNews = false;
    this.out.publish();
    this.bell.ring();
  }
}
