/** The steps of a message's path, each alone on one thread. Build first. */
import assert from 'node:assert';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { program } from 'commander';
import { Bench } from 'tinybench';
import { describeMachine } from '../dist/bench/run.js';
import { Batch } from '../dist/client/index.js';
import { FrameFormat } from '../dist/kernel/layouts.js';
import { PrivateKernel } from '../dist/kernel/private-kernel.js';
import { LogStore } from '../dist/log/log-store.js';
import { nodeDisk } from '../dist/log/node-disk.js';
import { StoredPartition } from '../dist/log/stored-partition.js';
import { createRing, RingReader, RingWriter } from '../dist/ring/ring.js';
import { LOADS } from './peers/loads.js';
import { numberFrom } from './peers/options.js';
import { markdownTable, round } from './peers/summary.js';

const { timeMs } = program.option('--time-ms <ms>', 'for each step', numberFrom(1), 300).parse().opts();

const REGION_BYTES = 4 * 2 ** 20;
const RING_RUN = 256;
const DESCRIPTOR_WORDS = 12;

const bench = new Bench({ time: timeMs, warmupTime: timeMs / 4, throws: true });
const messageCounts = new Map();
function add(name, messageCount, step, hooks) {
  messageCounts.set(name, messageCount);
  bench.add(name, step, { async: false, ...hooks });
}

function addRing() {
  const ring = createRing(2 ** 14);
  const [writer, reader] = [new RingWriter(ring), new RingReader(ring)];
  add('ring: write and read a descriptor', RING_RUN, () => {
    for (let index = 0; index < RING_RUN; index++) {
      writer.words[writer.claim(DESCRIPTOR_WORDS)] = 1;
      writer.commit();
    }
    let sum = 0;
    for (let at = reader.next(); at >= 0; at = reader.next()) sum += reader.words[at];
    reader.release();
    assert.equal(sum, RING_RUN);
  });
}

function addLoad(name, { batchMessages: count, messageBytes }, log) {
  const { bytes } = Batch.of(Array(count).fill(Buffer.alloc(messageBytes, 'galgo')));
  const kernel = new PrivateKernel();
  const sendAt = kernel.reserve(3 * REGION_BYTES);
  const [readAt, replyAt] = [sendAt + REGION_BYTES, sendAt + 2 * REGION_BYTES];
  const records = [0];
  // Admitting rewrites the batch where it lies, so each run needs a fresh copy.
  const receive = () => kernel.bytes.set(bytes, sendAt);
  const admit = () => {
    records[0] = kernel.admit(
      FrameFormat.batched,
      sendAt,
      sendAt + bytes.length,
      count,
      log.nextOffset,
      log.nextTimestamp(),
    );
    assert(records[0] > 0);
  };
  const poll = (format) => () => {
    const span = log.locate(0, count, REGION_BYTES / 2);
    log.read(span, kernel.bytes, readAt);
    const { startAt, endAt } = log.checkSpan(kernel, span, readAt, 0);
    kernel.beginReply(format, 0, 0, count, REGION_BYTES, replyAt);
    kernel.addRecords(startAt, endAt);
    assert.equal(kernel.replyCount, count);
  };
  add(`${name}: kernel checks a batch`, count, admit, { beforeEach: receive });
  add(`${name}: append`, count, () => log.append(kernel, records), {
    beforeEach() {
      receive();
      admit();
    },
  });
  add(`${name}: poll from the file`, count, poll(FrameFormat.batched));
  add(`${name}: the same, converted for Iggy 0.8`, count, poll(FrameFormat.classic));
}

const directory = mkdtempSync(join(tmpdir(), 'galgo-micro-'));
const partitions = [];
try {
  const limits = { maxOpenFiles: 64, indexCacheBytes: 2 ** 20, maxStoredOffsets: 1 };
  const store = new LogStore({
    disk: nodeDisk,
    report: console.error,
    now: () => Date.now() * 1000,
    ...limits,
  });
  addRing();
  for (const name of ['bulk', 'batched', 'single']) {
    partitions.push(await StoredPartition.open(store, join(directory, name), 1, { segmentBytes: 2 ** 30 }));
    addLoad(name, LOADS[name], partitions.at(-1).log);
  }
  // One at a time, so that a step's warm-up follows the step that it depends on.
  const rows = [];
  for (const task of bench.tasks) {
    task.warmupSync();
    const { latency } = task.runSync().result;
    rows.push([
      task.name,
      round(latency.p50 * 1e3),
      round((latency.p50 * 1e6) / messageCounts.get(task.name)),
    ]);
  }
  console.log(
    `Medians. ${describeMachine()}.\n\n${markdownTable(['Step', 'µs a call', 'ns a message'], rows)}`,
  );
} finally {
  for (const partition of partitions) await partition.log.close();
  rmSync(directory, { recursive: true, force: true });
}
