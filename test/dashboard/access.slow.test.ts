import { describe, expect, test } from 'vitest';
import { skipChromium } from '../support/chromium.js';
import { scratchDirectory } from '../support/scratch.js';
import { authoritySettings, ORDERS, TRAPPING_MODULE, useChromium } from './support.js';

const ADA = { username: 'ada', password: 'secret' };

describe.skipIf(skipChromium)("the dashboard's users and administration", () => {
  const start = useChromium();

  test('an admin resets a forgotten password, and the user logs in again to find its draft', async () => {
    const { root, origin, page, dialog, field, logIn, visit, see, press, fill } = await start();
    await root.createUser(ADA);
    await visit('/tokens');
    await logIn(ADA);
    await press('New token');
    await fill({ Name: 'draft' }, dialog);

    const admin = await page.context().browser().newPage();
    await admin.goto(`${origin}/ui/#/users/1`);
    await fill({ Username: 'iggy', Password: 'iggy' }, admin);
    await press('Log in', admin);
    await press('Reset password', admin);
    await fill({ 'New password': 'another', 'New password again': 'another' }, admin);
    await press('Reset', admin);
    await see('Your login has ended');
    await admin.close();
    await logIn({ ...ADA, password: 'another' });
    expect([await dialog.isVisible(), await field('Name').inputValue()]).toEqual([true, 'draft']);
  });

  test("a stream that is made under a user's page has its name there, and Remove keeps the focus near", async () => {
    const { root, page, logIn, visit, see, press, textsOf } = await start();
    await root.createUser(ADA);
    await visit('/users/1');
    await logIn();
    await see('Everywhere');
    await root.createStream('late');
    await root.updatePermissions('ada', { streams: [{ streamId: 0, readStream: true, topics: [] }] });
    await textsOf('legend').toEqual(['Everywhere', 'Stream late']);
    await press('Remove Stream late');
    await textsOf('form:focus legend').toEqual(['Everywhere']);
    await press('Save permissions');
    await see('Saved the permissions');
    expect((await root.getUser('ada')).permissions.streams).toEqual([]);
    expect(await page.getByText('not saved yet').count()).toBe(0);
  });

  test('a certificate that would not work is warned of, and an expired token is marked', async () => {
    const { root, field, logIn, visit, press, fill, answer, textsOf } = await start({
      tls: await authoritySettings(),
    });
    await root.createUser({ ...ADA, status: 'inactive' });
    await root.createToken('lasting');
    await root.createToken('brief', { expiryMs: 1 });
    await visit('/certificates');
    await logIn();
    await fill({ User: ['ada'], 'Only for the stream': 'shpo' });
    await press('Issue');
    await answer(/"ada" is inactive.*No stream is named "shpo"/, 'Issue anyway');
    await field('Private key').waitFor();
    await press('Done');
    await visit('/tokens');
    await textsOf('.badge').toEqual(['active', 'expired']);
  });

  test('a reader who opens a topic by name is offered no Send', async () => {
    const { root, logIn, visit, textsOf } = await start();
    await (await root.producer({ ...ORDERS, create: { partitionCount: 1 } })).send('first');
    const topics = [{ topicId: 0, readTopic: true }];
    await root.createUser({ ...ADA, permissions: { streams: [{ streamId: 0, topics }] } });
    await visit('/streams/shop/topics/orders');
    await logIn(ADA);
    await textsOf('.preview').toEqual(['first']);
    await textsOf('main button').toEqual(['Refresh', 'Older', 'Newer']);
  });

  test('applications fit at every width, and Stop leaves the focus in their row', async () => {
    const { root, page, logIn, visit, submit, textsOf } = await start({
      apps: { work_dir: scratchDirectory() },
    });
    await root.manage('apps.install', { path: 'trap.wasm', base64: TRAPPING_MODULE.toString('base64') });
    await root.manage('apps.start', { path: 'trap.wasm', restart: 'always' });
    await visit('/apps');
    await logIn();
    const stop = page.getByRole('button', { name: 'Stop application trap' });
    for (const width of [1200, 870, 660, 320, 820]) {
      await page.setViewportSize({ width, height: 600 });
      const rightEdge = () => stop.evaluate((button) => button.getBoundingClientRect().right);
      await expect.poll(rightEdge, { timeout: 20_000 }).toBeLessThan(width - 12);
    }
    await submit('Stop application trap', {}, 'Stop');
    await textsOf('tr:focus .badge').toEqual(['stopped']);
  });

  // Last, as the clock stays installed.
  test('a duplicated tab and its original both outlast renewals', async () => {
    const { root, page, logIn, visit } = await start();
    await page.clock.install();
    await visit('/streams');
    await logIn();
    const [twin] = await Promise.all([
      page.waitForEvent('popup'),
      page.evaluate(() => void open(location.href)),
    ]);
    await twin.getByText('No streams yet').waitFor();
    const tabs = [page, twin];
    const renewals = tabs.map((tab) => tab.waitForResponse(/refresh-token/));
    await page.clock.fastForward('40:00');
    expect((await Promise.all(renewals)).map((response) => response.status())).toEqual([200, 200]);
    await root.createStream('shop');
    await page.clock.fastForward(5000);
    for (const tab of tabs) await tab.getByRole('link', { name: 'shop' }).waitFor();
    await twin.close();
  });
});
