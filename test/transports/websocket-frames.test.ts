import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Receiver, Sender } from 'ws';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { FrameReader, frameHeader } from '../../dist/net/websocket-frames.js';

const MAX_CUT_BYTES = 200_000;
const kernel = new PrivateKernel();
const landingAt = kernel.reserve(MAX_CUT_BYTES);

/** Framed by the ws package, with a random mask. */
const frame = (payload, options = {}) =>
  Buffer.concat(Sender.frame(Buffer.from(payload), { fin: true, opcode: 2, mask: true, ...options }));

function readInCuts(bytes, cuts = [MAX_CUT_BYTES]) {
  const reader = new FrameReader();
  const parts = [];
  for (let at = 0, index = 0; at < bytes.length; index++) {
    const count = bytes.copy(kernel.bytes, landingAt, at, at + cuts[index % cuts.length]);
    const dataBytes = reader.read(kernel, landingAt, landingAt + count);
    parts.push(Buffer.from(kernel.bytes.subarray(landingAt, landingAt + dataBytes)));
    at += count;
  }
  return { data: Buffer.concat(parts), closeCode: reader.closeCode, ping: reader.ping?.toString() };
}

test('messages, fragments and pings are read alike however the bytes are cut', () => {
  const lengths = fc.oneof(fc.nat(40), fc.constantFrom(125, 126, 65_535, 65_536));
  const messages = fc.array(fc.array(lengths, { minLength: 1, maxLength: 3 }), {
    minLength: 1,
    maxLength: 4,
  });
  const cuts = fc.array(
    fc.oneof(fc.integer({ min: 1, max: 15 }), fc.integer({ min: 1, max: MAX_CUT_BYTES })),
    {
      minLength: 1,
    },
  );
  fc.assert(
    fc.property(messages, cuts, (messages, cuts) => {
      const payloads = [];
      const frames = messages.flatMap((fragments) =>
        fragments.flatMap((length, index) => {
          const payload = Buffer.alloc(length, `fragment ${payloads.length}`);
          payloads.push(payload);
          const options = { opcode: index === 0 ? 2 : 0, fin: index === fragments.length - 1 };
          return [frame(payload, options), frame(`ping ${payloads.length}`, { opcode: 9 })];
        }),
      );
      const { data, ...rest } = readInCuts(Buffer.concat(frames), cuts);
      expect(rest).toEqual({ closeCode: undefined, ping: `ping ${payloads.length}` });
      expect(data.equals(Buffer.concat(payloads))).toBe(true);
    }),
    { numRuns: 60 },
  );
});

test.each([
  ['a close', 1000, frame('', { opcode: 8 })],
  ['text', 1003, frame('a', { opcode: 1 })],
  ['a frame without a mask', 1002, frame('a', { mask: false })],
  ['a compressed frame', 1002, frame('a', { rsv1: true })],
  ['an unknown opcode', 1002, frame('a', { opcode: 11 })],
  ['a continuation of nothing', 1002, frame('a', { opcode: 0 })],
  ['a message within a message', 1002, frame('', { fin: false })],
  ['a long ping', 1002, frame(Buffer.alloc(126), { opcode: 9 })],
  ['a ping in fragments', 1002, frame('a', { opcode: 9, fin: false })],
  ['a length of 64 bits', 1002, Buffer.concat([Buffer.of(0x82), Buffer.alloc(13, 0xff)])],
])('%s ends the reading with code %i', (_, code, bytes) => {
  const { data, closeCode } = readInCuts(Buffer.concat([frame('before'), bytes, frame('after')]));
  expect([String(data), closeCode]).toEqual(['before', code]);
});

test('the ws package reads each form of header', () => {
  const lengths = [0, 125, 126, 65_535, 65_536];
  const seen = [];
  const receiver = new Receiver({ allowSynchronousEvents: true }).on('message', ({ length }) =>
    seen.push(length),
  );
  receiver.write(Buffer.concat(lengths.flatMap((length) => [frameHeader(2, length), Buffer.alloc(length)])));
  expect(seen).toEqual(lengths);
});
