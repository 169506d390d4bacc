import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { commandLine, sharedBroker, skipTerminal } from '../cli/support.js';
import { launchChromium, skipChromium } from '../support/chromium.js';
import { scratchDirectory } from '../support/scratch.js';

const galgo = sharedBroker();
const SMALL = 'bench -m 50 -P 10 --threads 2';
const onShared = (line) =>
  galgo.json(`${SMALL} ${line} tcp --nodelay --server-address ${galgo.env.GALGO_TCP_ADDRESS}`);

test.for([
  ['pinned-producer -p 2', { producer: 100 }, 100],
  ['pinned-consumer -c 3 -s 1', { consumer: 150 }, 150],
  ['pinned-producer-and-consumer -p 2 -c 2 -a 3', { producer: 100, consumer: 100 }, 100],
  ['--enforce-fsync balanced-producer -p 3 -a 4', { producer: 150 }, 150],
  ['balanced-consumer-group -c 3', { consumer: 150 }, 150],
  ['balanced-producer-and-consumer-group -p 2 -c 6 -g 2 -a 2', { producer: 100, consumer: 200 }, 200],
  ['-w 50ms end-to-end-producing-consumer -p 2', { 'producing-consumer': 100 }, 100],
])(
  '%s moves and checks its messages, and leaves nothing on the broker',
  async ([line, moved, verifiedMessages]) => {
    const report = await onShared(`-b 5 ${line}`);
    expect(Object.fromEntries(report.roles.map(({ role, messages }) => [role, messages]))).toEqual(moved);
    expect(report.verifiedMessages).toBe(verifiedMessages);
    for (const { latencyMs } of report.roles)
      expect(latencyMs.max).toBeGreaterThanOrEqual(Math.max(latencyMs.p50, 0.001));
    expect([await galgo.admin.getStreams(), await galgo.admin.getTokens()]).toEqual([[], []]);
  },
);

test('a rate limit bounds what a duration sends', async () => {
  const report = await onShared('--duration 200ms --rate-limit 10KB pp -p 1');
  expect(report.roles[0].messages * 50).toBeLessThanOrEqual(2000);
});

test.for(['SIGINT', 'SIGHUP'])('%s deletes what the run made, and nothing else', async (signal) => {
  await galgo.admin.createStream('bench-mine');
  onTestFinished(() => galgo.admin.deleteStream('bench-mine'));
  const run = galgo.start(
    `${SMALL} --duration 50s -r 10KB pp -p 1 --server-address ${galgo.env.GALGO_TCP_ADDRESS}`,
  );
  await expect
    .poll(async () => (await galgo.admin.getStats()).messageCount, { timeout: 30_000 })
    .toBeGreaterThan(0);
  run.child.kill(signal);
  expect((await run.ended).code).toBe(signal === 'SIGINT' ? 130 : null);
  expect((await galgo.admin.getStreams()).map(({ name }) => name)).toEqual(['bench-mine']);
});

test.skipIf(skipTerminal)("closing the terminal removes its own broker's data", async () => {
  const own = commandLine(scratchDirectory());
  const run = own.onTerminal(`${SMALL} --directory . --duration 50s -r 10KB pp -p 1`);
  await run.until(/writing/);
  run.child.kill('SIGKILL');
  await expect.poll(() => readdirSync(own.directory), { timeout: 30_000 }).toEqual([]);
});

test('with its own broker it reports CPU, removes the data, and saves runs that can be compared', async () => {
  const own = commandLine(scratchDirectory());
  expect(await own.ok(`${SMALL} -b 5 --directory . pp tcp output -o runs --remark <b>one`)).toMatch(
    /400 messages read back intact/,
  );
  expect(readdirSync(own.directory)).toEqual(['runs']);
  const run = join('runs', readdirSync(join(own.directory, 'runs'))[0]);
  const saved = JSON.parse(readFileSync(join(own.directory, run, 'report.json'), 'utf8'));
  expect(saved.brokerCpuSecondsPerGigabyte).toBeGreaterThan(0);

  const printed = await own.ok(`bench compare ${run} ${run}/report.json`);
  expect(printed.match(/^<b>one +8 × producer .* 1\.00$/gm)).toHaveLength(2);
  const html = readFileSync(join(own.directory, / in (\S+)\n$/.exec(printed)[1], 'report.html'), 'utf8');
  expect(html).toContain('<polyline');
  expect(html).not.toMatch(/<b>one|<script|https?:|NaN/);
  expect((await own.run('bench compare runs')).stderr).toMatch(/^error: Cannot read runs/);
});

test('the shard sweep runs each count and recommends one of them', async () => {
  const { runs, recommendedShards } = await commandLine(scratchDirectory()).json(
    `${SMALL} -b 5 -w 0 shards --counts 1,2 --laps 1`,
  );
  expect(runs.map(({ report }) => report.shards)).toEqual([1, 2]);
  expect([1, 2]).toContain(recommendedShards);
});

test('the sweep runs each count of acceptors too, and prints both counts as settings', async () => {
  const own = commandLine(scratchDirectory());
  const text = await own.ok(`${SMALL} -b 5 -w 0 shards --counts 1 --acceptor-counts 1,2 --laps 1`);
  const saved = join(own.directory, / in (\S+)\n$/.exec(text)[1], 'report.json');
  const { runs, recommendedAcceptors } = JSON.parse(readFileSync(saved, 'utf8'));
  expect(runs.map(({ label, report }) => [label, report.acceptors])).toEqual([
    ['shards 1, acceptors 1', 1],
    ['shards 1, acceptors 2', 2],
  ]);
  expect(text).toContain(`[acceptors]\ncount = ${recommendedAcceptors}\n\n[shards]\ncount = 1\n`);
});

test("its own broker leaves the real broker's archive, connectors and applications alone", async () => {
  const own = commandLine(scratchDirectory(), {
    GALGO_ARCHIVE_ENABLED: 'true',
    GALGO_ARCHIVE_LOCATION: 'archive',
    // Either would stop the start if it were read.
    GALGO_CONNECTORS_FILE: 'missing.toml',
    GALGO_APPS_MODULES: 'missing.wasm',
  });
  await own.ok(`${SMALL} -b 1 pp -p 1`);
  expect(readdirSync(own.directory)).toEqual(['bench-results']);
});

test.for(['pp -p 1', 'pc -c 1', 'ppc -p 1 -c 1'])('%s reports no rate above its limit', async (line) => {
  const { roles } = await onShared(`-b 1 --rate-limit 1KB ${line}`);
  for (const { megabytesPerSecond } of roles) expect(megabytesPerSecond).toBeLessThan(0.001001);
});

test.for(['pc -c 2 -s 1', 'bcg -c 2'])(
  '%s is given no more than it may read in its duration',
  async (line) => {
    const report = await onShared(`--duration 200ms -w 100ms --rate-limit 10KB ${line}`);
    expect(report.roles[0].messages * 50).toBeLessThanOrEqual(2000);
  },
);

test.skipIf(skipChromium)("a comparison's page names each transport and shows its last column", async () => {
  const own = commandLine(scratchDirectory());
  const savedIn = async (line) => / in (\S+)\n$/.exec(await own.ok(line))[1];
  const run = await savedIn(`${SMALL} -b 1 bpcg -p 1 -c 1 -a 1 websocket`);
  const comparison = await savedIn(`bench compare ${run} ${run}`);
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1100, height: 600 } });
  await page.setContent(readFileSync(join(own.directory, comparison, 'report.html'), 'utf8'));
  expect(await page.locator('li').first().textContent()).toContain('over websocket');
  const table = page.locator('.wide').first();
  expect(await table.evaluate((box) => box.scrollWidth - box.clientWidth)).toBe(0);
});
