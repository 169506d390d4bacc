import { writeSync } from 'node:fs';
import { writeU64 } from '../../base/integers.js';
import { Form, headPosition, otherForm, Place, placeOf, Turn } from '../../ring/socket-loans.js';
import type { Rendered } from '../messages.js';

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

  /** Fills in the form and writes it with the messages, unless the socket was recalled or an earlier reply is due. */
  write(form: number, offset: number, reply: Rendered | undefined): Written {
    const cells = this.#cells;
    const turn = placeOf(form) + Place.turn;
    if (form === 0 || Atomics.compareExchange(cells, turn, form, Turn.writing) !== form) return 'nothing';

    const view = this.#view;
    const headAt = headPosition(form);
    const offsetBlank = cells[form + Form.offsetBlank] as number;
    if (offsetBlank >= 0) writeU64(view, headAt + offsetBlank, offset);
    let source = this.#bytes;
    let at = headAt;
    let bytes = cells[form + Form.headBytes] as number;
    if (reply !== undefined && reply.count > 0) {
      const lengthAt = headAt + (cells[form + Form.lengthBlank] as number);
      view.setUint32(lengthAt, view.getUint32(lengthAt, true) + reply.endAt - reply.startAt, true);
      view.setUint32(headAt + (cells[form + Form.countBlank] as number), reply.count, true);
      source = this.#messages;
      at = reply.startAt - bytes;
      source.set(new Uint8Array(view.buffer, headAt, bytes), at);
      bytes = reply.endAt - at;
    }
    try {
      bytes -= writeSync(cells[form + Form.descriptor] as number, source, at, bytes);
    } catch {
      // Full or broken: the acceptor waits for the one and reports the other.
    }
    cells[form + Form.unsentBytes] = bytes;
    // This is the last store to the place: once the acceptor hears the outcome, it may use the place anew.
    Atomics.store(cells, turn, bytes === 0 ? otherForm(form) : Turn.cutShort);
    return bytes === 0 ? 'all' : 'part';
  }

  /** Ask after publishing the outcome. The acceptor sets the flag and then looks at the ring, so one of us sees. */
  isAwaited(form: number): boolean {
    return Atomics.load(this.#cells, placeOf(form) + Place.isAwaited) !== 0;
  }
}
