import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startBroker } from '../../dist/index.js';
import { TEST_ACCEPTORS } from '../support/acceptors.js';

const directory = fileURLToPath(new URL('../../examples', import.meta.url));
const items = ['tea', 'milk', 'bread'];
const shopping = (first) => [
  ...items.map((item, index) => `sent ${item} to offset ${first + index}`),
  ...items.map((item, index) => `read ${item} from offset ${first + index}`),
];
const PRINTS = {
  'getting-started.js': shopping(0),
  'consumer-group.js': ['ann', 'bob', 'cy', 'dee'].map((account) => `${account} paid 10, 20, 30`),
  'multi-tenant.js': ['acme reads a secret', 'globex is unauthorized'],
  'headers.js': ['boiler hot {"urgent":true,"sensor":12,"celsius":104.5}'],
  'pub-sub.js': ['ann hears hello', 'ann hears bye', 'bob hears hello', 'bob hears bye'],
  'request-reply.js': [
    '84 / 2 = 42',
    'handlerFailed: Cannot divide by zero.',
    'noReplier: Topic "divide" has no replier.',
  ],
  'embedded-test.js': expect.arrayContaining([expect.stringMatching(/ pass 1$/)]),
  'message-log.js': ['3 entries', '1: paid', '2: shipped'],
};

let broker = null;
beforeAll(async () => {
  broker = await startBroker({ acceptors: { count: TEST_ACCEPTORS } });
});
afterAll(() => broker?.close());

/** It rejects unless the program ends by itself, and well. */
async function linesOf(file) {
  const options = { cwd: directory, env: { GALGO_URL: broker.url }, timeout: 50_000 };
  return (await promisify(execFile)(process.execPath, [file], options)).stdout.trimEnd().split('\n');
}

test.each(readdirSync(directory).filter((name) => name.endsWith('.js')))(
  '%s prints what it promises',
  async (file) => {
    expect(await linesOf(file)).toEqual(PRINTS[file]);
    if (file === 'getting-started.js') expect(await linesOf(file)).toEqual(shopping(3));
  },
);
