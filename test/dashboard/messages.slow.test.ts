import { cpSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { ROOT } from '../support/broker.js';
import { skipChromium } from '../support/chromium.js';
import { scratchDirectory } from '../support/scratch.js';
import { dashboardBroker, numbers, ORDERS, sendAll, useChromium } from './support.js';

const TOPIC = '/streams/0/topics/0/messages';

describe.skipIf(skipChromium)("the dashboard's messages", () => {
  const start = useChromium();

  async function openTopic(search, create = { partitionCount: 2 }, settings = {}) {
    const tab = await start(settings);
    const producer = await tab.root.producer({ ...ORDERS, create });
    await tab.visit(`${TOPIC}${search}`);
    await tab.logIn();
    if (search.includes('live')) await tab.textsOf('.badge').toEqual(['live']);
    return { ...tab, producer };
  }

  /** Has `work` done on the data in `path` by a broker that the page does not reach, and then takes over. */
  async function restartOn({ broker, root, see, logIn }, path, work) {
    await root.close();
    await broker.close();
    const away = await dashboardBroker({ system: { path } });
    await work(await away.root.producer(ORDERS), away.root);
    await away.root.close();
    await away.broker.close();
    await dashboardBroker({ system: { path }, http: { address: `127.0.0.1:${broker.http.port}` } });
    await see('the broker has restarted');
    await logIn();
  }

  test('a tail catches up in order of time, and tells of what was deleted meanwhile', async () => {
    const tab = await openTopic('?show=live');
    await tab.producer.send('seen', { partitionId: 0 });
    await tab.textsOf('.preview').toEqual(['seen']);
    await restartOn(tab, tab.broker.path, async (producer, root) => {
      await sendAll(producer, numbers(0, 3), { partitionId: 0 });
      await root.purgeTopic('shop', 'orders');
      for (const text of numbers(0, 6)) await producer.send(text, { partitionId: Number(text) % 2 });
    });
    await tab.textsOf('.preview').toEqual(numbers(0, 6).reverse());
    await tab.see('Offsets 1 to 3 of partition 0 are gone');
  });

  test.each([
    ['a tail', '?show=live', 'History went back in partition 0, to offset 2'],
    ['a list', '', 'History went back in partition 0'],
  ])('%s goes back with history, and says so', async (_, search, note) => {
    const tab = await openTopic(search, { partitionCount: 1 });
    await sendAll(tab.producer, ['a', 'b']);
    const copy = scratchDirectory();
    cpSync(tab.broker.path, copy, { recursive: true, filter: (path) => !statSync(path).isSocket() });
    await sendAll(tab.producer, ['lost', 'lost']);
    await tab.textsOf('.preview').toEqual(['lost', 'lost', 'b', 'a']);
    await restartOn(tab, copy, (producer) => sendAll(producer, ['c', 'd', 'e']));
    await tab.textsOf('.preview').toEqual(['e', 'd', 'c', 'b', 'a']);
    await tab.see(note);
  });

  test('a tail shows the newest of a burst, and leaves an open message where it is', async () => {
    const { page, producer, see, press, textsOf } = await openTopic('?show=live');
    await sendAll(producer, numbers(0, 1400), { partitionId: 1 });
    await sendAll(producer, numbers(1400, 100), { partitionId: 0 });
    await textsOf('.preview').toEqual(numbers(1300, 200).reverse());

    await page.locator('summary').nth(1).click();
    await see('New ones wait');
    const box = await page.locator('pre').boundingBox();
    await sendAll(producer, numbers(1500, 300), { partitionId: 0 });
    await see('1,800 messages');
    await textsOf('pre').toEqual(['1498']);
    expect(await page.locator('pre').boundingBox()).toEqual(box);
    await press('Resume');
    await textsOf('.preview').toEqual(numbers(1600, 200).reverse());
  });

  test('a tail follows partitions as they come and go, and is cleared by a purge', async () => {
    const { root, clientOf, producer, press, textsOf } = await openTopic('?show=live');
    const sendTo = async (partitionId, text) =>
      (await (await clientOf(ROOT)).producer(ORDERS)).send(text, { partitionId });
    await root.createPartitions('shop', 'orders', 1);
    await sendTo(2, 'added');
    await textsOf('.preview').toEqual(['added']);
    await root.deletePartitions('shop', 'orders', 1);
    await root.createPartitions('shop', 'orders', 1);
    await sendTo(2, 'made anew');
    await textsOf('.preview').toEqual(['made anew']);
    await root.deletePartitions('shop', 'orders', 2);
    await producer.send('kept', { partitionId: 0 });
    await textsOf('.preview').toEqual(['kept']);
    await press('Pause');
    await root.purgeTopic('shop', 'orders');
    await textsOf('.preview').toEqual([]);
  });

  test('a list agrees with the count above it, and an open message stays put', async () => {
    const { root, page, producer, see, fill, press, textsOf } = await openTopic('');
    await see('No messages in partition 0');
    await sendAll(producer, numbers(0, 11), { partitionId: 1 });
    await see('11 messages');
    await textsOf('.preview').toEqual(numbers(0, 11).reverse());

    await page.locator('summary').first().click();
    await textsOf('pre').toEqual(['10']);
    await sendAll(producer, numbers(11, 100), { partitionId: 1 });
    await see('Offsets 0 to 10; the last is 110');
    await textsOf('pre').toEqual(['10']);
    await fill({ Partition: ['0'] });
    await see('The other partitions hold 111 messages');

    await fill({ Partition: ['1'], Show: ['From an offset'], Offset: '5' });
    await press('Go');
    await textsOf('.preview').toEqual(numbers(5, 50));
    await root.purgeTopic('shop', 'orders');
    await producer.send('new', { partitionId: 1 });
    await textsOf('.preview').toEqual(['new']);
    await see('Offsets 5 to 110 of partition 1 are gone');
  });

  test('the partition and the place are in the address', async () => {
    const { page, producer, field, fill, press, textsOf } = await openTopic('');
    for (const partitionId of [0, 1]) await sendAll(producer, numbers(0, 120), { partitionId });
    await fill({ Partition: ['1'], 'View as': ['Text'], Show: ['From an offset'], Offset: '3' });
    await press('Go');
    await textsOf('.offset').toContain('1:3');
    await press('Newer');
    const expected = numbers(53, 50).map((offset) => `1:${offset}`);
    await textsOf('.offset').toEqual(expected);
    for (const name of ['Settings', 'Messages', 'Tokens']) await page.getByRole('link', { name }).click();
    await page.goBack();
    await page.reload();
    await textsOf('.offset').toEqual(expected);
    expect([await field('Offset').inputValue(), await field('View as').inputValue()]).toEqual(['3', 'text']);
  });

  test('a duplicate is not called sent, and a float32 reads as it was typed', async () => {
    const settings = { topic: { deduplication: true } };
    const { page, dialog, see, press, fill, textsOf } = await openTopic('', { partitionCount: 1 }, settings);
    await press('Send a message');
    await press('Add a header');
    await fill(
      { Payload: 'one', 'Message id': '7', Header: 'ratio', Type: ['float32'], Value: '0.1' },
      dialog,
    );
    await press('Send');
    await page.locator('summary').click();
    await textsOf('td').toEqual(['ratio', 'float32', '0.1']);

    await press('Send a message');
    await fill({ Payload: 'two', 'Message id': '7' }, dialog);
    await press('Send');
    await see('Not stored: partition 0 already has a message with this id, at offset 0');
    await textsOf('.preview').toEqual(['one']);
  });
});
