import { expect, test } from 'vitest';
import { declaredCall } from '../../dist/client/commands/declared-calls.js';
import { startTestBroker } from '../support/broker.js';
import { openWithTopic } from '../support/topic.js';

test('an operation is found only under its own kind, and bad input is named', async () => {
  const client = await openWithTopic(await startTestBroker());
  const names = await client.inspect('system.operations');
  expect(names.manage).toContain('system.reloadCertificates');

  await expect(client.inspect('system.reloadCertificates')).rejects.toMatchObject({
    code: 'resourceNotFound',
  });
  await expect(client.inspect('constructor')).rejects.toMatchObject({ code: 'resourceNotFound' });
  await expect(client.inspect('system.operations', [])).rejects.toThrow(/Expected object/);
  const broken = declaredCall('inspect', { name: 'system.operations', input: '{' });
  await expect(client.run(broken)).rejects.toThrow(/must be JSON/);
});
