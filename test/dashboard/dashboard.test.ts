import { createPrivateKey, randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { ROOT, startTestBroker } from '../support/broker.js';
import { skipChromium } from '../support/chromium.js';
import { scratchDirectory } from '../support/scratch.js';
import {
  authoritySettings,
  dashboardBroker,
  MARKUP,
  numbers,
  ORDERS,
  sendAll,
  TRAPPING_MODULE,
  useChromium,
} from './support.js';

const PASSWORD = 'secret';

test('the files are served under a strict policy, and nothing else is', async () => {
  const { origin } = await dashboardBroker();
  const page = await fetch(origin);
  expect(page.url).toBe(`${origin}/ui/`);
  expect(await page.text()).toContain('<title>Galgo</title>');
  expect(page.headers.get('content-security-policy')).toMatch(/^default-src 'none'; script-src 'self';/);
  expect(page.headers.get('content-security-policy')).not.toMatch(/unsafe|\*|data:/);

  const script = (headers) => fetch(`${origin}/ui/app.js`, { headers });
  const [gzipped, plain] = await Promise.all(
    ['gzip', 'gzip;q=0'].map((coding) => script({ 'accept-encoding': coding })),
  );
  expect([gzipped, plain].map(({ headers }) => headers.get('content-encoding'))).toEqual(['gzip', null]);
  expect(await gzipped.text()).toBe(await plain.text());
  expect((await script({ 'if-none-match': plain.headers.get('etag') })).status).toBe(304);
  for (const name of ['..%2F..%2Fpackage.json', 'constructor', 'assets.js']) {
    expect((await fetch(`${origin}/ui/${name}`)).status).toBe(404);
  }
});

test('a certificate logs its user in, and nobody gains rights by issuing one', async () => {
  const tls = await authoritySettings();
  const { broker, root, clientOf } = await dashboardBroker({ tls, websocket: { tls: true } });
  const userWith = async (username, global) => {
    await root.createUser({ username, password: 'secret', permissions: { global } });
    return clientOf({ username, password: 'secret' });
  };
  const operator = await userWith('operator', { manageServers: true });
  const admin = await userWith('admin', { manageServers: true, manageUsers: true });
  const reader = await userWith('reader', { readServers: true });
  const issue = (client, username, more = {}) => client.manage('certificates.issue', { username, ...more });
  const logInWith = ({ cert, key }) =>
    clientOf({
      transport: 'websocket',
      port: broker.websocket.port,
      tls: { ca: readFileSync(tls.client_ca_file), cert, key },
    });

  const refused = [
    [reader, 'reader'],
    [operator, 'admin'],
    [operator, 'iggy'],
    [operator, 'nobody'],
    [admin, 'iggy'],
  ];
  for (const [client, username] of refused) {
    await expect(issue(client, username), username).rejects.toMatchObject({ code: 'unauthorized' });
  }
  await expect(issue(admin, 'nobody')).rejects.toThrow('There is no user "nobody"');
  await expect(issue(root, 'iggy', { nameSpace: 'shop' })).rejects.toThrow('nameSpace');

  const own = await issue(operator, 'operator');
  expect((await (await logInWith(own)).getMe()).userId).toBe((await root.getUser('operator')).id);
  const confined = await logInWith(await issue(admin, 'operator', { namespace: 'shop' }));
  await expect(issue(confined, 'operator')).rejects.toThrow('tied to the stream');

  const { cert } = await issue(root, 'iggy', { days: 2 });
  expect((Date.parse(new X509Certificate(cert).validTo) - Date.now()) / 86_400_000).toBeCloseTo(2, 1);
  expect(broker.logs).toContainEqual(expect.objectContaining({ serial: own.serial, by: 'operator' }));
  expect(JSON.stringify(broker.logs)).not.toContain(own.key.split('\n')[1]);

  writeFileSync(tls.client_ca_key_file, readFileSync(tls.key_file));
  await expect(issue(root, ROOT.username)).rejects.toThrow('is not the key of an authority');
  rmSync(tls.client_ca_key_file);
  await expect(issue(root, ROOT.username)).rejects.toThrow('There is no file');
});

describe.skipIf(skipChromium)('the dashboard in Chromium', () => {
  const start = useChromium();

  test('streams, topics and partitions with markup in their names are made, changed and deleted', async () => {
    const { root, page, dialog, logIn, visit, see, press, fill, submit, textsOf } = await start({
      storage: { segment_size: '4 KiB' },
    });
    await visit('/streams');
    await logIn();
    await see('No streams yet');
    await submit('New stream', { Name: '7' }, 'Create');
    await submit('Rename', { Name: MARKUP }, 'Save');
    await textsOf('h1').toEqual([MARKUP]);

    await press('New topic');
    await fill(
      { Name: MARKUP, Partitions: '3', 'Keep messages for': '7', Durability: ['persisted'] },
      dialog,
    );
    await press('Create');
    await see('needs a unit');
    await fill({ 'Keep messages for': '7 dayz' });
    await press('Create');
    await see('“Keep messages for” cannot be “7 dayz”');
    await fill({ 'Keep messages for': '7 days', 'Largest size': '1234567 KB' });
    await press('Create');
    await submit('Edit', { 'Keep messages for': 'unlimited', Compression: ['gzip'] }, 'Save');
    await page.getByRole('link', { name: 'Settings' }).click();
    await textsOf('dd').toContain('unlimited');
    expect(await root.getTopic(MARKUP, MARKUP)).toMatchObject({
      partitionCount: 3,
      messageExpiry: Infinity,
      maxSizeBytes: 1_234_567_000,
      compression: 'gzip',
    });

    await page.getByRole('link', { name: 'Partitions' }).click();
    await submit('Add partitions', { 'How many': '57' }, 'Add');
    await see('1–50 of 60');
    await submit('Delete partitions', { 'How many': '58' }, 'Delete');
    await textsOf('td:first-child').toEqual(['Partition 0', 'Partition 1']);

    const producer = await root.producer({ stream: MARKUP, topic: MARKUP });
    for (const payload of [randomBytes(8192), 'a']) await producer.send(payload, { partitionId: 0 });
    await submit('Delete segments of partition 0', { 'How many': '1' }, 'Delete');
    await submit(`Purge topic ${MARKUP}`, {}, 'Cancel');
    expect((await root.getStream(MARKUP)).messageCount).toBe(1);
    await submit(`Purge topic ${MARKUP}`, {}, 'Purge');
    expect((await root.getStream(MARKUP)).messageCount).toBe(0);
    await submit(`Delete topic ${MARKUP}`, {}, 'Delete');
    await see('No topics yet');
    await submit(`Delete stream ${MARKUP}`, {}, 'Delete');
    await see('No streams yet');
    await visit('/streams/0');
    await see('It may have been deleted');
  });

  test('messages are sent, found and followed, with markup as text and wide numbers exact', async () => {
    const { root, page, dialog, logIn, visit, see, press, fill, submit, textsOf } = await start();
    const producer = await root.producer({ ...ORDERS, create: { partitionCount: 2 } });
    await sendAll(producer, numbers(0, 120), { partitionId: 1 });
    await visit('/streams/0/topics/0');
    await logIn();
    await textsOf('.preview').toEqual(numbers(70, 50).reverse());
    await press('Older');
    await textsOf('.preview').toEqual(numbers(20, 50).reverse());
    await press('Older');
    await textsOf('.preview').toEqual(numbers(0, 20).reverse());
    await fill({ Show: ['From an offset'], Offset: '117' });
    await press('Go');
    await textsOf('.preview').toEqual(numbers(117, 3));
    await fill({ Show: ['From a time'], 'Local time': '2999-01-01T00:00' });
    await press('Go');
    await see('No messages from there on');
    await fill({ 'Local time': '2001-01-01T00:00' });
    await press('Go');
    await textsOf('.preview').toEqual(numbers(0, 50));

    const id = 2n ** 128n - 1n;
    const json = `{"n":18446744073709551615,"n":[ ],"<b>":${JSON.stringify(MARKUP)}}`;
    await press('Send a message');
    await fill(
      { Payload: '{', Format: ['JSON'], 'Message id': String(id), 'Send to': ['One partition'] },
      dialog,
    );
    await fill({ Partition: '0' }, dialog);
    await press('Send');
    await see('The payload is not JSON');
    await press('Add a header');
    await fill({ Payload: json, Header: MARKUP, Type: ['int64'], Value: '9223372036854775808' }, dialog);
    await press('Send');
    await see('must be a whole number from -9223372036854775808 to 9223372036854775807');
    await fill({ Value: '-9223372036854775807' }, dialog);
    await press('Send');
    await textsOf('.preview').toEqual([json]);
    await page.locator('summary').click();
    await textsOf('pre').toEqual([
      `{\n  "n": 18446744073709551615,\n  "n": [],\n  "<b>": ${JSON.stringify(MARKUP)}\n}`,
    ]);
    await textsOf('td').toEqual([MARKUP, 'int64', '-9223372036854775807']);
    await textsOf('dd').toContain(String(id));
    for await (const message of await root.consumer({ ...ORDERS, partitions: [0], from: 'first' })) {
      expect(message.id).toBe(id);
      expect(message.headers[MARKUP]).toBe(-9223372036854775807n);
      break;
    }

    await fill({ Show: ['Live tail'] });
    await textsOf('.badge').toEqual(['live']);
    await producer.send(`${MARKUP}\x1b\u202e`, { partitionId: 1 });
    await textsOf('.preview').toEqual([`${MARKUP}␛\\u202e`]);
    await submit('Send a message', { Payload: 'ff 00 41', Format: ['Hex'] }, 'Send');
    await textsOf('.preview').toContain('ff 00 41');
    await page.locator('summary').first().click();
    await textsOf('pre').toEqual([expect.stringMatching(/^00000000 {2}ff 00 41 +\.\.A$/)]);
    await fill({ 'View as': ['Text'] });
    await textsOf('pre').toEqual(['\ufffd␀A']);

    await press('Resume');
    await sendAll(producer, numbers(0, 5000), { partitionId: 1 });
    await see('some were skipped');
    await expect.poll(() => page.locator('summary').count()).toBe(200);
    await root.deleteTopic('shop', 'orders');
    await page.getByRole('alert').waitFor();

    // Only two of these fit in a reply.
    const large = await root.producer({ stream: 'shop', topic: 'large', create: { partitionCount: 1 } });
    for (let count = 0; count < 3; count++) await large.send(Buffer.alloc(1_400_000, 'a'));
    await visit('/streams/0/topics/1');
    await textsOf('.offset').toEqual(['0:2', '0:1']);
  });

  test('the message browser starts afresh in another partition, and leaves one that is deleted', async () => {
    const { root, logIn, visit, press, fill, textsOf } = await start();
    const producer = await root.producer({ ...ORDERS, create: { partitionCount: 2 } });
    await sendAll(producer, ['only'], { partitionId: 0 });
    await sendAll(producer, Array(120).fill('many'), { partitionId: 1 });
    await visit('/streams/0/topics/0');
    await logIn();
    await fill({ Partition: ['1'] });
    await textsOf('.offset').toContain('1:119');
    await press('Older');
    await textsOf('.offset').toContain('1:20');
    await fill({ Partition: ['0'] });
    await textsOf('.preview').toEqual(['only']);

    await fill({ Partition: ['1'] });
    await textsOf('.preview').toContain('many');
    await root.deletePartitions('shop', 'orders', 1);
    await textsOf('.preview').toEqual(['only']);
  });

  test('the overview charts what is sent, and groups, clients and connectors show their state', async () => {
    const { root, clientOf, page, logIn, visit, press, submit, textsOf } = await start({
      shards: { count: 2 },
      apps: { work_dir: scratchDirectory() },
    });
    const producer = await root.producer({ ...ORDERS, create: { partitionCount: 2 } });
    await logIn();
    await textsOf('td:first-child:has-text("Shard")').toEqual(['Shard 0', 'Shard 1']);
    let sentCount = 0;
    const legendsAfterSending = async () => {
      await producer.send('a');
      sentCount += 1;
      return (await page.locator('figcaption').allTextContents()).join('|');
    };
    await expect
      .poll(legendsAfterSending, { timeout: 20_000 })
      .toMatch(/Messages per secondIn [\d.]*[1-9].*Send latencyp50 [\d.]+ [µm]?sp99 [\d.]+ [µm]?s/);

    await visit('/streams/0/topics/0/groups');
    await submit('New group', { Name: MARKUP }, 'Create');
    await (await clientOf(ROOT)).joinGroup('shop', 'orders', MARKUP);
    await visit('/groups');
    await textsOf('td').toEqual([MARKUP, 'shop', 'orders', '1', String(sentCount)]);
    await press(MARKUP);
    await textsOf('dialog td:last-child').toEqual(['0, 1']);
    await visit('/clients');
    await textsOf('td[data-label=Groups]').toEqual(['0', '1']);
    await visit('/streams/0/topics/0/groups');
    await submit(`Delete group ${MARKUP}`, {}, 'Delete');
    await textsOf('.state strong').toEqual(['No consumer groups']);

    const counters = { delivered: 5, filtered: 0, deadLettered: 0, retries: 2, restarts: 0 };
    const connector = {
      ...ORDERS,
      ...counters,
      name: MARKUP,
      kind: 'sink',
      plugin: 'file',
      deadLetterTopic: 'dead',
    };
    const state = { state: 'retrying', lag: 1200, lagUnit: 'rows', error: MARKUP, notice: 'It went back.' };
    await root.manage('connectors.report', { runner: 'here:1', connectors: [{ ...connector, ...state }] });
    await visit('/connectors');
    await textsOf('td').toEqual(expect.arrayContaining([`retrying${MARKUP} It went back.`, '1,200 rows']));
    await visit('/apps');
    await textsOf('.state strong').toEqual(['No applications']);
    await root.manage('apps.install', { path: 'trap.wasm', base64: TRAPPING_MODULE.toString('base64') });
    await root.manage('apps.start', { path: 'trap.wasm', restart: 'always' });
    await submit('Stop application trap', {}, 'Stop');
    await textsOf('.badge').toEqual(['stopped']);
  });

  test('a user is made and given one topic, and gets a dashboard that says what it lacks', async () => {
    const { root, page, logIn, visit, see, press, fill, submit, textsOf } = await start();
    await sendAll(await root.producer({ ...ORDERS, create: { partitionCount: 1 } }), ['first']);
    await visit('/users');
    await logIn();
    await submit('New user', { Username: MARKUP, Password: PASSWORD }, 'Create');
    await fill({ 'Permissions for one stream': ['shop'] });
    await press('Add the stream');
    await fill({ 'Permissions for one topic': ['orders'] });
    await press('Add the topic');
    await page.getByRole('group', { name: 'Topic orders' }).getByLabel('read_topic').check();
    await press('Save permissions');
    await see('Saved the permissions');
    expect((await root.getUser(MARKUP)).permissions.streams).toMatchObject([
      { streamId: 0, readStream: false, topics: [{ topicId: 0, readTopic: true, sendMessages: false }] },
    ]);

    await press('Log out');
    await logIn({ username: MARKUP, password: PASSWORD });
    await press('Change password');
    await fill({ 'Current password': 'wrong', 'New password': 'other', 'New password again': 'other' });
    await press('Change');
    await page.locator('dialog [role=alert]').waitFor();
    await press('Cancel');
    await visit('/overview');
    await see('It needs read_servers');
    await visit('/');
    await page.getByRole('link', { name: 'orders' }).click();
    await textsOf('.preview').toEqual(['first']);
    await textsOf('main button').toEqual(['Refresh', 'Older', 'Newer']);

    await root.updatePermissions(MARKUP, { global: { sendMessages: true } });
    await visit('/streams');
    await page.reload();
    await fill({ Stream: 'shop', Topic: 'orders' });
    await press('Open');
    await see('It needs poll_messages');
    await submit('Send a message', { Payload: 'second' }, 'Send');
    await see('Sent to partition 0, at offset 1');

    await visit('/users/1');
    await press('Log out');
    await logIn();
    await submit('Edit', { Username: 'ada', State: ['Inactive'] }, 'Save');
    expect((await root.getUser('ada')).status).toBe('inactive');
    await submit('Delete user ada', {}, 'Delete');
    await textsOf('td:first-child').toEqual(['iggy']);
  });

  test("a token and a certificate's key are shown once, and work", async () => {
    const tls = await authoritySettings();
    const { root, page, dialog, field, logIn, visit, see, press, fill, submit, textsOf } = await start({
      tls,
    });
    await root.createStream(MARKUP);
    await visit('/certificates');
    await logIn();
    await fill({ 'Only for the stream': MARKUP });
    await press('Issue');
    const key = await field('Private key').inputValue();
    const [file] = await Promise.all([page.waitForEvent('download'), press('Download cert.pem')]);
    const certificate = new X509Certificate(readFileSync(await file.path()));
    expect(certificate.toLegacyObject().subject).toEqual({ CN: 'iggy', OU: MARKUP });
    expect(certificate.checkPrivateKey(createPrivateKey(key))).toBe(true);
    await press('Done');
    await dialog.waitFor({ state: 'detached' });
    expect(await page.evaluate(() => JSON.stringify([sessionStorage, localStorage]))).not.toContain(
      'PRIVATE',
    );

    await visit('/tokens');
    await press('New token');
    const name = MARKUP.slice(-30);
    await fill({ Name: name });
    await press('Create');
    const token = await field('Token').inputValue();
    await press('Done');
    await press('Log out');
    await press('Use an access token');
    await fill({ 'Personal access token': token });
    await press('Log in');
    await textsOf('td:first-child').toEqual([name]);
    await submit(`Delete token ${name}`, {}, 'Delete');
    await see('Your login has ended');
  });

  test('it works by keyboard alone on a narrow screen, in either theme', async () => {
    const narrow = { width: 320, colorScheme: 'dark' };
    const { root, page, dialog, field, visit, see, textsOf } = await start({}, narrow);
    const { keyboard } = page;
    const focused = () =>
      page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent);
    const activate = async (name, key = 'Tab') => {
      for (let presses = 0; presses < 30 && (await focused()) !== name; presses++) await keyboard.press(key);
      expect(await focused()).toBe(name);
      await keyboard.press('Enter');
    };
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);

    await field('Username').and(page.locator(':focus')).waitFor();
    await keyboard.type('iggy');
    await keyboard.press('Tab');
    await keyboard.type('iggy\n');
    await see('Load per shard');
    expect(await background()).toBe('rgb(14, 16, 22)');
    await activate('Menu', 'Shift+Tab');
    await activate('Light theme');
    await activate('Streams', 'Shift+Tab');
    await see('No streams yet');
    await activate('New stream');
    await dialog.waitFor();
    await keyboard.press('Escape');
    await dialog.waitFor({ state: 'detached' });
    expect(await focused()).toBe('New stream');
    await keyboard.press('Enter');
    await dialog.waitFor();
    const long = 'W'.repeat(255);
    await keyboard.insertText(long);
    await keyboard.press('Enter');
    await textsOf('h1').toEqual([long]);
    await activate(`Delete stream ${long}`);
    await dialog.waitFor();
    expect(await focused()).toBe('Cancel');

    const producer = await root.producer({ stream: long, topic: long, create: { partitionCount: 1 } });
    await producer.send(long, { headers: { [long]: long } });
    await root.createGroup(long, long, long);
    await page.reload();
    const topic = '/streams/0/topics/0';
    const pages = {
      '/overview': 'canvas',
      [topic]: 'summary',
      '/groups': 'td',
      '/users/0': 'legend',
      '/streams/0': 'td',
    };
    for (const [path, content] of Object.entries({ ...pages, '/certificates': 'text=galgo certs issue' })) {
      await visit(path);
      await page.locator(content).first().waitFor();
      expect(await page.evaluate(() => document.documentElement.scrollWidth), path).toBe(320);
    }
    expect(await background()).toBe('rgb(246, 247, 249)');
  });

  test('a login is renewed, a stopped broker is reported, and a restart leads back to the same page', async () => {
    const { broker, root, page, logIn, visit, see, press, fill, textsOf } = await start();
    const producer = await root.producer({ ...ORDERS, create: { partitionCount: 1 } });
    await page.clock.install();
    await visit('/streams/0/topics/0');
    await fill({ Username: 'iggy', Password: 'wrong' });
    await press('Log in');
    await page.getByRole('alert').waitFor();
    await logIn();
    await fill({ Show: ['Live tail'] });
    await textsOf('.badge').toEqual(['live']);
    await Promise.all([page.waitForResponse(/refresh-token/), page.clock.fastForward('40:00')]);
    await producer.send('after the renewal');
    await textsOf('.preview').toEqual(['after the renewal']);

    await root.close();
    await broker.close();
    await page.clock.fastForward(5000);
    await see('may be out of date');
    const http = { address: `127.0.0.1:${broker.http.port}` };
    await startTestBroker({ system: { path: broker.path }, shards: { count: 1 }, http });
    await see('the broker has restarted');
    await logIn();
    await textsOf('.badge').toEqual(['live']);
    await textsOf('.preview').toEqual(['after the renewal']);
  });
});
