import { writeSync } from 'node:fs';
import { writeU64 } from '../../base/integers.js';
import { PollHeader } from '../../protocol/frames.js';
import { headPosition, LoanSlot, otherTemplate, slotOf, Template, Turn } from '../../ring/socket-loans.js';
import type { Rendered } from '../messages.js';

const NEXT_OFFSET_AFTER_COUNT_BYTES = PollHeader.nextOffsetAt - PollHeader.countAt;

export type Written = 'nothing' | 'part' | 'all';

/** Writes a shard's replies to sockets that the acceptor has lent it. */
export class DirectWriter {
  readonly #cells: Int32Array;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  readonly #messages: Uint8Array;

  /** `messages` is the memory in which polls are rendered. */
  constructor(loans: SharedArrayBuffer, messages: WebAssembly.Memory) {
    this.#cells = new Int32Array(loans);
    this.#bytes = new Uint8Array(loans);
    this.#view = new DataView(loans);
    this.#messages = new Uint8Array(messages.buffer);
  }

  /** Fills in the template and writes it with the messages, unless the socket was recalled or an earlier reply is due. */
  write(template: number, offset: number, reply: Rendered | undefined): Written {
    const cells = this.#cells;
    const turn = slotOf(template) + LoanSlot.turn;
    if (template === 0 || Atomics.compareExchange(cells, turn, template, Turn.writing) !== template)
      return 'nothing';

    const view = this.#view;
    const headAt = headPosition(template);
    const offsetBlank = cells[template + Template.offsetBlank] as number;
    if (offsetBlank >= 0) writeU64(view, headAt + offsetBlank, offset);
    let source = this.#bytes;
    let at = headAt;
    let bytes = cells[template + Template.headBytes] as number;
    if (reply !== undefined) {
      // Only the header of a poll of keyed frames reaches this far.
      const nextBlank = (cells[template + Template.countBlank] as number) + NEXT_OFFSET_AFTER_COUNT_BYTES;
      if (nextBlank < bytes) writeU64(view, headAt + nextBlank, reply.nextOffset);
    }
    if (reply !== undefined && reply.count > 0) {
      const lengthAt = headAt + (cells[template + Template.lengthBlank] as number);
      view.setUint32(lengthAt, view.getUint32(lengthAt, true) + reply.endAt - reply.startAt, true);
      view.setUint32(headAt + (cells[template + Template.countBlank] as number), reply.count, true);
      source = this.#messages;
      at = reply.startAt - bytes;
      source.set(new Uint8Array(view.buffer, headAt, bytes), at);
      bytes = reply.endAt - at;
    }
    try {
      bytes -= writeSync(cells[template + Template.descriptor] as number, source, at, bytes);
    } catch {
      // Full or broken: the acceptor waits for the one and reports the other.
    }
    cells[template + Template.unsentBytes] = bytes;
    // This is the last store to the slot: once the acceptor hears the outcome, it may use the slot anew.
    Atomics.store(cells, turn, bytes === 0 ? otherTemplate(template) : Turn.cutShort);
    return bytes === 0 ? 'all' : 'part';
  }

  /** Ask after publishing the outcome. The acceptor sets the flag and then looks at the ring, so one of us sees. */
  isAwaited(template: number): boolean {
    return Atomics.load(this.#cells, slotOf(template) + LoanSlot.isAwaited) !== 0;
  }
}
