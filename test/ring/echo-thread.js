// Answers each message with the sum of its words, and sleeps whenever it has nothing to do.
import { workerData } from 'node:worker_threads';
import { Doorbell } from '../../dist/ring/doorbell.js';
import { Inbox, Outbox } from '../../dist/ring/mailbox.js';

const inbox = new Inbox(workerData.requests);
const out = new Outbox(workerData.replies);
const [ourBell, theirBell] = [new Doorbell(workerData.theirBell), new Doorbell(workerData.ourBell)];

for (let left = workerData.count; ; ) {
  for (; !out.isCongested && inbox.next(); left--) {
    let sum = 0;
    for (let words = inbox.take(); words > 0; words--) sum += inbox.take();
    out.begin(1).put(sum);
  }
  inbox.release();
  ourBell.arm();
  out.publish();
  theirBell.ring();
  if (left === 0 && !out.isCongested) break;
  if (out.isCongested || inbox.isEmpty) ourBell.sleep(Infinity);
}
