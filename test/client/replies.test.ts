import { describe, expect, test } from 'vitest';
import { Inbox } from '../../dist/client/connection/inbox.js';
import { Reader } from '../../dist/protocol/codec/reader.js';
import { layoutsOf } from '../../dist/protocol/command-layouts.js';
import { Dialects } from '../../dist/protocol/dialects.js';
import { headed, join } from '../support/frames.js';
import { samplesOf } from '../support/frames-samples.js';

test('replies are cut out whole however their bytes arrive, and kept ones are not overwritten', () => {
  const frames = [0, 3, 70_000, 70_000, 1].map((length, index) =>
    headed(8, {}, Buffer.alloc(length, index + 1)),
  );
  const stream = join(frames);
  for (const readBytes of [1, 7, 60, 61, 255, 256, 257, 65_536, 1e6]) {
    const kept = [];
    const inbox = new Inbox((frame) => kept.push(frame.keepRest().bytes));
    for (let at = 0; at < stream.length; ) {
      const count = stream.copy(inbox.space(), 0, at, at + readBytes);
      inbox.received(count);
      at += count;
    }
    expect(
      kept.map((bytes, index) => bytes.equals(frames[index])),
      `reads of ${readBytes}`,
    ).toEqual(frames.map(() => true));
  }
});

describe('a reply cut short', () => {
  const { byKind } = layoutsOf(Dialects.galgo);
  test.each(
    samplesOf('galgo').filter(({ kind, reply }) => byKind.has(kind) && kind !== 'getSnapshot' && reply.value),
  )('of $kind is an error', ({ kind, reply }) => {
    const read = (bytes) => byKind.get(kind).reply.read(new Reader().over(bytes));
    expect(read(join(reply.bytes))).toBeDefined();
    expect(() => read(join(reply.bytes).subarray(0, -1))).toThrow(
      expect.objectContaining({ name: 'BrokerError' }),
    );
  });
});
