import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';

test("the SDK's benchmark names the server that is missing", async () => {
  const script = fileURLToPath(new URL('../../bench/sdk.js', import.meta.url));
  const args = [script, '--nats-server', join(scratchDirectory(), 'nats-server')];
  await expect(promisify(execFile)(process.execPath, args)).rejects.toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/nats-server.*Install NATS's server/),
  });
});
