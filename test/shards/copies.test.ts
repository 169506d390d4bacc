import { expect, test } from 'vitest';
import { createSharedMemory } from '../../dist/base/shared-memory.js';
import { Batch } from '../../dist/client/index.js';
import { BatchHeader, FrameFormat } from '../../dist/kernel/layouts.js';
import { PrivateKernel } from '../../dist/kernel/private-kernel.js';
import { shardMemoryLayout } from '../../dist/shards/setup.js';
import { PartitionReader } from '../../dist/shards/worker/partition-reader.js';
import { ReadMemory } from '../../dist/shards/worker/read-memory.js';

test('a partition that is polled without pause serves no copy that is a minute old', () => {
  let nowMs = 0;
  const tidying = { delayMs: 0, run() {}, schedule() {} };
  const chore = (delayMs, run) => Object.assign(tidying, { delayMs, run });
  const loop = { scheduler: { nowMs: () => nowMs }, chore };
  const limits = { cacheBytes: 1 << 20, replyBytes: 1 << 20, warmBytes: 1 << 30 };
  const shared = createSharedMemory(shardMemoryLayout(limits, 1).repliesAt + limits.replyBytes);
  const memory = new ReadMemory(
    { memory: shared, limits, status: new SharedArrayBuffer(64), ports: [{}] },
    loop,
  );
  const log = {
    firstOffset: 0,
    locate() {
      throw new Error('It went to the disk.');
    },
  };
  const reader = new PartitionReader(memory, log, 0, undefined);
  const request = { format: FrameFormat.batched, strategy: 'offset', count: 1, maxBytes: 1000 };
  const pollUntil = (endMs) => {
    for (; nowMs < endMs; nowMs += tidying.delayMs) {
      reader.notePolled();
      tidying.run();
    }
    return reader.build({ request }, 0, 1, 1, 1000);
  };

  const kernel = new PrivateKernel();
  const { bytes } = Batch.of(['cached']);
  const batchAt = kernel.reserve(bytes.length + BatchHeader.sizeBytes) + BatchHeader.sizeBytes;
  kernel.bytes.set(bytes, batchAt);
  reader.notePolled();
  reader.noteAppended(kernel, kernel.admit(FrameFormat.batched, batchAt, batchAt + bytes.length, 1, 0, 1), 0);

  expect(pollUntil(30_000).count).toBe(1);
  expect(() => pollUntil(58_000)).toThrow('It went to the disk.');
});
