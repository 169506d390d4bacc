import { describe, expect, test } from 'vitest';
import { skipChromium } from '../support/chromium.js';
import { numbers, ORDERS, sendAll, useChromium } from './support.js';

const ADA = { username: 'ada', password: 'secret' };
const DAY_MICROSECONDS = 86_400_000_000;

describe.skipIf(skipChromium)("the dashboard's forms", () => {
  const start = useChromium();

  test("a form undoes nothing of another admin's, and shows an edit to the same field", async () => {
    const { root, page, dialog, logIn, visit, see, press, fill, answer } = await start();
    const closed = () => dialog.waitFor({ state: 'detached' });
    await root.producer({ ...ORDERS, create: { partitionCount: 1 } });
    await root.createUser({ ...ADA, permissions: { global: { readUsers: true } } });
    await visit('/users/1');
    await logIn();
    await page.getByRole('checkbox', { name: /^read_servers/ }).check();
    await root.updatePermissions('ada', { global: { pollMessages: true } });
    await press('Save permissions');
    await see('Saved the permissions');
    const { global } = (await root.getUser('ada')).permissions;
    expect(global).toMatchObject({ readServers: true, readUsers: false, pollMessages: true });

    await press('Edit');
    await root.updateUser('ada', { status: 'inactive' });
    await fill({ Username: 'adele' }, dialog);
    await press('Save');
    await closed();
    expect(await root.getUser(1)).toMatchObject({ username: 'adele', status: 'inactive' });

    await visit('/streams/0/topics/0');
    await see('No messages');
    await press('Edit');
    await root.updateTopic(0, 0, { name: 'sales', options: { message_expiry: '1 day' } });
    await fill({ 'Keep messages for': '7 days' }, dialog);
    await press('Save');
    await answer(/went from “unlimited” to “1d”.*makes it “7 days”/, 'Go back');
    expect((await root.getTopic(0, 0)).messageExpiry).toBe(DAY_MICROSECONDS);
    await press('Save');
    await answer(/Someone else/, 'Overwrite');
    await closed();
    expect(await root.getTopic(0, 0)).toMatchObject({ name: 'sales', messageExpiry: 7 * DAY_MICROSECONDS });

    await root.updateStream(0, { name: 'two\nlines' });
    await visit('/streams/0');
    await press('Rename');
    await root.updateStream(0, { name: 'store' });
    await press('Save');
    await closed();
    expect((await root.getStream(0)).name).toBe('store');
  });

  test('messages are deleted only after a question that says what goes', async () => {
    const { root, page, dialog, logIn, visit, see, press, fill, answer } = await start();
    const producer = await root.producer({ ...ORDERS, create: { partitionCount: 2 } });
    await sendAll(producer, numbers(0, 11), { partitionId: 1 });
    await visit('/streams/0/topics/0/partitions');
    await logIn();
    const save = async (values) => {
      await fill(values, dialog);
      await press('Save');
    };
    await press('Edit');
    await save({ 'Keep messages for': '0 days' });
    await see('cannot be zero');
    await save({ 'Keep messages for': '1 day', 'Largest size': '10 MiB' });
    await answer(/older than 1d .* 0 of 11 messages.*Past 10 MiB.* none of/, 'Go back');
    // The page knows the broker's time to a second.
    await page.waitForTimeout(1100);
    await save({ 'Keep messages for': '1 ms', 'Largest size': 'unlimited' });
    await answer(/11 of 11 messages/, 'Go back');
    expect((await root.getTopic(0, 0)).messageExpiry).toBe(Infinity);
    await press('Cancel');

    await press('Purge topic orders');
    await see(/deletes 11 messages .* the offsets that every group and consumer has stored/);
    await root.updateTopic(0, 0, { name: 'live' });
    await press('Purge', dialog);
    await see(/Nothing was deleted: this topic has been renamed .live./);
    await press('Cancel');
    await press('Delete partitions');
    await fill({ 'How many': '1' }, dialog);
    await press('Delete', dialog);
    await answer(/Partition 1 goes, with 11 messages/, 'Delete them');
    await dialog.waitFor({ state: 'detached' });
    expect((await root.getTopic(0, 0)).partitionCount).toBe(1);
  });

  test("going back to the broker's default asks too, if that keeps less", async () => {
    const { root, dialog, logIn, visit, press, fill, answer } = await start({
      topic: { message_expiry: '1 day' },
    });
    await (await root.producer({ ...ORDERS, create: { options: { message_expiry: 'unlimited' } } })).send(
      'a',
    );
    await visit('/streams/0/topics/0');
    await logIn();
    await press('Edit');
    await fill({ 'Keep messages for': '' }, dialog);
    await press('Save');
    await answer(/older than 1d/, 'Save and delete');
    await dialog.waitFor({ state: 'detached' });
    expect((await root.getTopic(0, 0)).messageExpiry).toBe(DAY_MICROSECONDS);
  });

  test('a draft, a secret and unsaved permissions outlast Escape, links and the back button', async () => {
    const { root, page, dialog, field, logIn, visit, see, press, fill, answer, textsOf } = await start();
    const warnsOnUnload = () =>
      page.evaluate(() => !dispatchEvent(new Event('beforeunload', { cancelable: true })));
    await root.createUser(ADA);
    await visit('/users/1');
    await logIn();
    const flag = page.getByRole('checkbox', { name: /^read_servers/ });
    const leave = () => page.getByRole('link', { name: 'Tokens' }).click();
    await flag.check();
    await see('not saved yet');
    expect(await warnsOnUnload()).toBe(true);
    for (const attempt of [leave, () => press('Log out')]) {
      await attempt();
      await answer(/permissions of “ada” are not saved/, 'Go back');
    }
    expect([await flag.isChecked(), new URL(page.url()).hash]).toEqual([true, '#/users/1']);
    await leave();
    await answer(/not saved/, 'Discard');
    await textsOf('h1').toEqual(['Tokens']);
    expect(await warnsOnUnload()).toBe(false);

    await press('New token');
    await fill({ Name: 'draft' });
    for (const count of [2, 1, 2, 1]) {
      await page.keyboard.press('Escape');
      await expect.poll(() => dialog.count()).toBe(count);
    }
    await page.goBack();
    await answer(/What you entered in “New token”/, 'Go back');
    expect(await field('Name').inputValue()).toBe('draft');
    await press('Create');
    await field('Token').waitFor();
    await page.keyboard.press('Escape');
    await answer(/The token cannot be shown again/, 'Discard');
    await dialog.waitFor({ state: 'detached' });
  });

  test('names are trimmed or refused, and those with unseen spaces can be told apart and clicked', async () => {
    const { root, page, dialog, logIn, visit, see, press, fill, submit, textsOf } = await start();
    for (const name of ['lab', 'lab ', '   ']) await root.createStream(name);
    await visit('/streams');
    await logIn();
    await textsOf('td:first-child').toEqual(['lab', 'lab␣', '␣␣␣']);
    await press('New stream');
    for (const [name, refusal] of Object.entries({
      '  ': 'more than spaces',
      ' lab': '"lab" already exists',
    })) {
      await fill({ Name: name }, dialog);
      await press('Create');
      await see(refusal);
    }
    await press('Cancel');
    await page.getByRole('link', { name: '␣␣␣' }).click();
    await submit('New topic', { Name: ' orders ' }, 'Create');
    expect((await root.getTopics('   ')).map(({ name }) => name)).toEqual(['orders']);
  });

  test('a name made of digits leads no page, send or delete to the holder of that id', async () => {
    const { root, page, logIn, visit, press, fill, submit, textsOf } = await start();
    const topics = [
      ['1', '1'],
      ['1', '0'],
      ['0', '0'],
    ];
    for (const [stream, topic] of topics) {
      await (await root.producer({ stream, topic, create: { partitionCount: 1 } })).send(
        `${stream}/${topic}`,
      );
    }
    await root.createUser({ ...ADA, permissions: { global: { pollMessages: true, sendMessages: true } } });
    await visit('/streams');
    await logIn(ADA);
    await fill({ Stream: '1', Topic: '0' });
    await press('Open');
    await textsOf('.preview').toEqual(['1/0']);
    await fill({ Show: ['Live tail'] });
    await textsOf('.badge').toEqual(['live']);
    await submit('Send a message', { Payload: 'more' }, 'Send');
    await textsOf('.preview').toEqual(['more']);
    expect((await root.getTopic('1', '0')).messageCount).toBe(2);
    await root.purgeTopic('1', '0');
    await textsOf('.preview').toEqual([]);

    await visit('/streams');
    await press('Log out');
    await logIn();
    await page.getByRole('link', { name: '1', exact: true }).click();
    await submit('Delete stream 1', {}, 'Delete');
    expect(await root.getStreams()).toMatchObject([{ id: 1, name: '0' }]);
  });

  test('the settings show the segment size that is in force', async () => {
    const { root, logIn, visit, textsOf } = await start();
    await root.producer({ ...ORDERS, create: { partitionCount: 3, options: { max_topic_size: '10 MiB' } } });
    await visit('/streams/0/topics/0/settings');
    await logIn();
    await textsOf('dd').toEqual(expect.arrayContaining(['10 MiB', '1 MiBset to suit the limits']));
  });

  test('refusals are in plain words', async () => {
    const { root, dialog, logIn, visit, press, fill, textsOf } = await start();
    await root.createStream('shop');
    await visit('/streams/0');
    await logIn();
    await press('New topic');
    const refusals = [
      [{ Name: 'orders', Partitions: '99999999999' }, '“Partitions” can be 4294967295 at most.'],
      [{ Partitions: '1', 'Segment size': '1 KiB' }, /^“Segment size” must be a multiple of 512 bytes/],
      [{ 'Segment size': '', 'Largest size': '1 KiB' }, /^“Largest size” must be at least/],
    ];
    for (const [values, words] of refusals) {
      await fill(values, dialog);
      await press('Create');
      await textsOf('dialog [role=alert]').toEqual([expect.stringMatching(words)]);
    }
  });
});
