import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { at } from '../core/harness.js';
import { pythonWithSdk, skipPython } from '../support/python.js';
import { httpBroker } from './support.js';

const SCRIPT = fileURLToPath(new URL('../compatibility/sdk.py', import.meta.url));

describe.skipIf(skipPython)("Iggy's Python SDK over HTTP", { timeout: 180_000 }, () => {
  test.each(['0.6.0', '0.8.0', '0.9.0'])('%s reads what TCP wrote, and the reverse', async (version) => {
    const { broker, tcp } = await httpBroker();
    const python = await pythonWithSdk(version);
    const address = `iggy+http://iggy:iggy@127.0.0.1:${broker.http.port}`;
    const run = async (...steps) => JSON.parse(await python.run(SCRIPT, address, JSON.stringify(steps)));

    expect(await run(['create', 2], ['send', 1, ['a', 'é']])).toEqual([2, null]);
    await tcp.send(at(1), [{ payload: 'c', id: 2n ** 128n - 1n, headers: { n: 1 } }]);
    const stored = [...(await tcp.poll(at(1)))].map(({ offset, payload, id, timestamp }) => ({
      offset,
      text: `${payload}`,
      id: `${id}`,
      timestamp,
    }));
    expect(stored.map(({ text }) => text)).toEqual(['a', 'é', 'c']);
    expect(await run(['poll', 1, ['Next'], 2, true], ['poll', 1, ['Next'], 2])).toEqual([
      stored.slice(0, 2),
      stored.slice(2),
    ]);
    if (version !== '0.9.0') return;
    expect(await run(['survey'])).toEqual([
      [1, ['iggy', 'ann'], ['s'], ['t'], ['g'], 'compression_algorithm'],
    ]);
  });
});
