import { writeSync } from 'node:fs';
import { writeU64 } from '../../base/integers.js';
import { type SocketCalls, socketCalls } from '../../base/system-calls.js';
import { PollHeader } from '../../protocol/frames.js';
import { headPosition, LoanSlot, otherTemplate, slotOf, Template, Turn } from '../../ring/socket-loans.js';
import type { Rendered } from '../messages.js';
import { type FileReply, readFrames } from './whole-records.js';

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

  /**
   * Fills in the template and writes it with the messages, unless the socket was recalled or an earlier reply is due.
   * Whatever was not sent is then in the reply's slab, or it throws a `LogError`.
   */
  write(template: number, offset: number, reply: Rendered | undefined): Written {
    if (!isInFile(reply)) return this.#write(template, offset, reply);
    const calls = socketCalls();
    if (calls === undefined || reply.frames.segment.file.descriptor === undefined) {
      readFrames(reply, this.#messages);
      return this.#write(template, offset, reply);
    }
    const written = this.#write(template, offset, reply, calls);
    if (written === 'all') return written;
    const unsentBytes =
      written === 'part' ? (this.#cells[template + Template.unsentBytes] as number) : Infinity;
    readFrames(reply, this.#messages, Math.min(unsentBytes, reply.frames.bytes));
    return written;
  }

  #write(template: number, offset: number, reply: Rendered | undefined, calls?: SocketCalls): Written {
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
    const socket = cells[template + Template.descriptor] as number;
    try {
      bytes -= calls
        ? sendFromFile(calls, socket, source.subarray(at, at + bytes), reply as FileReply)
        : writeSync(socket, source, at, bytes);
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

function isInFile(reply: Rendered | undefined): reply is FileReply {
  return (reply as FileReply | undefined)?.frames !== undefined;
}

/**
 * Sends what precedes the frames from `whole`, and the frames from their file. Returns how much the socket took. The
 * socket holds the file's own pages until the client has them, so cutting that file in place can change the reply.
 */
function sendFromFile(calls: SocketCalls, socket: number, whole: Uint8Array, { frames }: FileReply): number {
  const headBytes = whole.length - frames.bytes;
  const sentBytes = calls.sendMore(socket, whole.subarray(0, headBytes));
  if (sentBytes < headBytes) return sentBytes;
  const file = frames.segment.file.descriptor as number;
  return headBytes + calls.sendFile(socket, file, frames.position, frames.bytes);
}
