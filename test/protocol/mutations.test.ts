import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { loginFrame, RELEASES, requestFrame } from '../support/frames.js';
import { samplesOf } from '../support/frames-samples.js';
import { decode, loggedInWire, newWire } from './wire.js';

const seed = Number(process.env.SEED ?? 20_261_221);
const MARGIN_BYTES = 16;

/** What the frame decodes to with `filler` all around it, after the checks that hold for any bytes. */
function outcome(wire, frame, filler) {
  const margin = Buffer.alloc(MARGIN_BYTES, filler);
  const bytes = Buffer.concat([margin, frame, margin]);
  const request = wire.decode(bytes, MARGIN_BYTES, MARGIN_BYTES + frame.length);
  const { command, error, cancels } = request;
  if ([command, error, cancels].filter((part) => part !== undefined).length !== 1)
    throw new Error('Not one outcome.');
  if (error?.code === 'internal') throw error.cause;
  if (error && wire.encodeError(request, error).length < 8) throw new Error('The error has no reply.');
  const { startAt, endAt } = command?.messages ?? {};
  if (startAt < MARGIN_BYTES || startAt > endAt || endAt > MARGIN_BYTES + frame.length)
    throw new Error('Messages out of bounds.');
  // The arena is reused as soon as a request is decoded.
  bytes.fill(filler);
  return { command, cancels, error: error?.message };
}

describe.each(Object.keys(RELEASES))('dialect %s', (dialect) => {
  const frames = samplesOf(dialect).map((sample) => requestFrame(dialect, sample, sample.request.bytes));
  const login = loginFrame(dialect);
  const bodyAt = RELEASES[dialect] < 9 ? 8 : 256;
  const wireFor = (original) => {
    if (original === login) return newWire();
    const wire = newWire();
    decode(wire, login);
    return wire;
  };
  const checkIndependent = (original, frame) =>
    expect(outcome(wireFor(original), frame, 0)).toEqual(outcome(wireFor(original), frame, 1));

  test("a frame's size is the same however its bytes arrive", () => {
    for (const frame of [login, ...frames]) {
      const wire = wireFor(frame);
      const sizes = new Set();
      for (let length = 0; length <= frame.length; length++) {
        sizes.add(wire.frameBytes(Buffer.alloc(frame.length, 0xff).fill(frame, 0, length), 0, length));
      }
      expect([...sizes]).toEqual([0, frame.length]);
    }
  });

  test('every command cut at every byte reads nothing beyond the cut', () => {
    for (const frame of [login, ...frames]) {
      for (let length = bodyAt - 1; length < frame.length; length++)
        checkIndependent(frame, frame.subarray(0, length));
    }
  });

  test('a command with a byte too few is refused, but for a send, which the kernel checks', () => {
    for (const frame of frames) {
      if (decode(loggedInWire(dialect), frame).command.kind === 'send') continue;
      expect(decode(loggedInWire(dialect), frame.subarray(0, -1)).error).toBeDefined();
    }
  });

  test(`every command with changed bytes is understood or refused (seed ${seed})`, () => {
    const value = fc.oneof(fc.constantFrom(0, 1, 2, 4, 0x80, 0xff), fc.nat(255));
    const edits = fc.array(fc.record({ at: fc.nat(), value, length: fc.constantFrom(1, 1, 4, 8) }), {
      minLength: 1,
      maxLength: 3,
    });
    // From the operation on, as most of a header means nothing.
    const firstAt = RELEASES[dialect] < 9 ? 4 : 176;
    for (const [index, original] of [login, ...frames].entries()) {
      const property = fc.property(edits, fc.boolean(), (changes, onlyBody) => {
        const frame = Buffer.from(original);
        const fromAt = onlyBody && frame.length > bodyAt ? bodyAt : firstAt;
        for (const { at, value, length } of changes)
          frame
            .subarray(fromAt + (at % (frame.length - fromAt)))
            .subarray(0, length)
            .fill(value);
        checkIndependent(original, frame);
      });
      fc.assert(property, { seed: seed + index, numRuns: Number(process.env.RUNS ?? 40) });
    }
  });
});
