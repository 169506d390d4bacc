import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect } from 'vitest';
import { connect } from '../../dist/client/index.js';
import { startBroker } from '../../dist/index.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';

const leb = (value) => (value < 128 ? [value] : [(value & 127) | 128, ...leb(value >>> 7)]);
const sized = (bytes) => [...leb(bytes.length), ...bytes];
const list = (items) => [...leb(items.length), ...items.flat()];
const name = (text) => sized([...Buffer.from(text)]);
const section = (id, items) => [id, ...sized(list(items))];

/** A module whose `start` is `code`. Each import is [module, name, count of i32 parameters]. */
export function assemble({ imports = [], code = [0x41, 0], memory = [0, 1], parameters = [] } = {}) {
  const type = (types) => [0x60, ...sized(types), 1, 0x7f];
  const own = [imports.length, imports.length + 1];
  return Buffer.from([
    ...[0, 0x61, 0x73, 0x6d, 1, 0, 0, 0],
    ...section(1, [
      ...imports.map(([, , count]) => type(Array(count).fill(0x7f))),
      type([0x7f]),
      type(parameters),
    ]),
    ...section(
      2,
      imports.map(([from, call], index) => [...name(from), ...name(call), 0, index]),
    ),
    ...section(3, own),
    ...section(5, [memory]),
    ...section(7, [
      [...name('memory'), 2, 0],
      [...name('galgo_alloc'), 0, own[0]],
      [...name('start'), 0, own[1]],
    ]),
    ...section(10, [sized([0, 0x41, 0, 0x0b]), sized([0, ...code, 0x0b])]),
  ]);
}

/** What a test does with applications, as the user of `client`. */
export function appsOf(client) {
  let count = 0;
  const start = async (path, entrypoint, capabilities = '', args = [], more = {}) => {
    const spec = { path, entrypoint, capabilities: capabilities.split(',').filter(Boolean), args };
    return (await client.manage('apps.start', { ...spec, name: `${entrypoint}-${count++}`, ...more })).name;
  };
  /** Reads the log until the application ends, or until `isEnough` of its records. */
  const follow = async (app, isEnough = (_records) => false) => {
    const records = [];
    for (let from = 0; ; ) {
      const page = await client.manage('apps.logs', { name: app, from, waitMs: 5000 });
      records.push(...page.records);
      from = page.next;
      const said = records.filter(({ source }) => source === 'guest');
      if (page.ended || isEnough(said))
        return { ...page.ended, records, said, lines: said.map(({ message }) => message) };
    }
  };
  const firstRecord = async (app) => {
    const { said, reason } = await follow(app, (records) => records.length > 0);
    expect(said, reason).not.toEqual([]);
    return said[0];
  };
  return {
    client,
    start,
    follow,
    firstRecord,
    run: async (...spec) => follow(await start(...spec)),
    stop: (app) => client.manage('apps.stop', { name: app }),
    status: async (app) => (await client.inspect('apps.list')).find((each) => each.name === app),
  };
}

/** One broker for a file's tests. */
export function sharedApps(settings = {}) {
  const workDirectory = mkdtempSync(join(tmpdir(), 'galgo-test-'));
  mkdirSync(join(workDirectory, 'modules'));
  const put = (path, bytes) => writeFileSync(join(workDirectory, 'modules', path), bytes);
  const apps = { workDirectory, put, logs: [] };
  beforeAll(async () => {
    apps.broker = await startBroker({
      acceptors: { count: TEST_ACCEPTORS },
      apps: { work_dir: workDirectory, ...settings },
      logging: { level: 'info', format: 'json' },
      log: (line) => apps.logs.push(JSON.parse(line)),
    });
    Object.assign(apps, appsOf(await connect(apps.broker.url)));
  });
  afterAll(async () => {
    await apps.client?.close();
    await apps.broker?.close();
    rmSync(workDirectory, { recursive: true, force: true });
  });
  return apps;
}
