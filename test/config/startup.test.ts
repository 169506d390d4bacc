import { existsSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createLogger } from '../../dist/base/logger.js';
import { resolveConfig } from '../../dist/config/index.js';
import { decodeLines } from '../../dist/config/text.js';
import { localRootCredentials, rootCredentials, rootPasswordPath } from '../../dist/core/root-password.js';
import { scratchDirectory } from '../support/scratch.js';

function capture(format, verbosity = 0) {
  const lines = [];
  return {
    lines,
    logger: createLogger({ level: 'info', format }, verbosity, { write: (line) => lines.push(line) }),
  };
}

test.each(['json', 'pretty'])('a %s log line cannot be forged or drive a terminal', (format) => {
  const { lines, logger } = capture(format);
  const text = 'a\nFATAL\u001b[2J\u009b\u202e';
  logger.info({ stream: text }, text);
  expect(lines).toHaveLength(1);
  expect(lines[0]).toMatch(/^[ -~]*FATAL[ -~]*\n$/);
  if (format === 'json') expect(JSON.parse(lines[0])).toMatchObject({ msg: text, stream: text });
});

test('each -v lowers the level, down to trace', () => {
  expect([0, 1, 2, 9].map((count) => capture('json', count).logger.level)).toEqual([
    'info',
    'debug',
    'trace',
    'trace',
  ]);
});

test('a generated root password is shown, private, and offered only to the local broker', async () => {
  const config = resolveConfig({ system: { path: scratchDirectory() }, tcp: { address: '0.0.0.0:9000' } });
  const { lines, logger } = capture('json');
  const root = await rootCredentials(config, logger);
  expect(root.password).toMatch(/^[0-9a-f]{32}$/);
  expect(lines.join()).toContain(root.password);
  if (process.platform !== 'win32') expect(statSync(rootPasswordPath(config)).mode & 0o777).toBe(0o600);
  expect(localRootCredentials(config, { host: 'localhost', port: 9000 })).toEqual(root);
  expect(localRootCredentials(config, { host: '127.0.0.1', port: 9001 })).toBeUndefined();
  expect(localRootCredentials(config, { host: 'broker.example', port: 9000 })).toBeUndefined();
  expect(await rootCredentials(config, logger)).toEqual(root);

  const chosen = { username: 'admin', password: 'secret' };
  expect(await rootCredentials({ ...config, root: chosen }, logger)).toEqual(chosen);
  expect(existsSync(rootPasswordPath(config))).toBe(false);
});

test.each(['utf8', 'utf16le'])('lines in %s read the same wherever a pipe splits them', async (encoding) => {
  const bytes = Buffer.from('\ufeffé1\r\n\r\n🐕\rlast', encoding);
  for (let at = 0; at <= bytes.length; at++) {
    const lines = [];
    for await (const some of decodeLines([bytes.subarray(0, at), bytes.subarray(at)], 'input', 10))
      lines.push(...some);
    expect(lines).toEqual(['é1', '', '🐕', 'last']);
  }
});
