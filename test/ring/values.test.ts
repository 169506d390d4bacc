import { expect, test } from 'vitest';
import { Inbox, Outbox } from '../../dist/ring/mailbox.js';
import { createRing } from '../../dist/ring/ring.js';

test('a value crosses a ring unchanged, whether it is serialized or not', () => {
  const ring = createRing(256);
  const [out, inbox] = [new Outbox(ring), new Inbox(ring)];
  const values = [undefined, 0, -1, 2 ** 53 - 1, Infinity, true, false, null, '', { offset: 1 }];
  for (const value of values) out.putWithValue(1, 2, value);
  out.publish();
  for (const value of values) {
    expect([inbox.next(), inbox.take(), inbox.take(), inbox.takeValue()]).toEqual([true, 1, 2, value]);
  }
});
