import { describe, expect, test } from 'vitest';
import { skipChromium } from '../support/chromium.js';
import { MARKUP, numbers, ORDERS, useChromium } from './support.js';

describe.skipIf(skipChromium)('keys in the dashboard', () => {
  const start = useChromium();

  test('a topic is switched to compaction, compacted, paged through, and sent keys and tombstones', async () => {
    const { root, page, visit, logIn, textsOf, press, fill, dialog, submit, answer, see } = await start();
    const producer = await root.producer({ ...ORDERS, create: true });
    for (const key of numbers(0, 120)) {
      for (const version of numbers(1, 10)) producer.write(`v${version}`, { key });
    }
    await producer.flush();
    await visit('/streams/0/topics/0/messages');
    await logIn();
    await press('Edit');
    await fill({ Cleanup: ['compact'], 'Compact after': '0' }, dialog);
    await press('Save', dialog);
    await answer(/all but the last are deleted/, 'Save and delete');
    await submit('Compact now', {}, 'Compact');
    await see(/120 messages/);

    const shows = (from, count) => textsOf('.key').toEqual(numbers(from, count).reverse());
    await shows(70, 50);
    await press('Older');
    await shows(20, 50);
    await press('Older');
    await shows(0, 20);
    await press('Newer');
    await shows(20, 50);
    await see('Offsets 200 to 208 of partition 0 are gone, by compaction.');

    await fill({ Show: ['Live tail'] });
    await textsOf('.badge').toEqual(['live']);
    await submit('Send a message', { Payload: 'one', Key: MARKUP }, 'Send');
    await submit(
      'Send a message',
      { Format: ['None: delete the key'], Key: 'ff 00', 'Key format': ['Hex'] },
      'Send',
    );
    await textsOf('.content').toEqual(['ff 00deleted', `${MARKUP}one`]);
    await fill({ Show: ['Newest'] });
    await page.locator('summary').filter({ hasText: 'deleted' }).click();
    await textsOf('.whole-key').toEqual(['Key, in hexff 00']);
    const [, tombstone] = await root.poll({ ...ORDERS, from: 'last', count: 2 });
    expect(tombstone).toMatchObject({ key: Buffer.of(0xff, 0), deleted: true });
  });
});
