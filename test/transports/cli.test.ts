import { expect, test } from 'vitest';
import { commandLine } from '../cli/support.js';
import { scratchDirectory } from '../support/scratch.js';
import { brokerOver } from './support.js';

test("the command line and the benchmark reach a broker over HTTP, by Iggy's flags", async () => {
  const { broker, certs } = await brokerOver({ transport: 'http', tls: true });
  const galgo = commandLine(scratchDirectory(), { GALGO_USERNAME: 'iggy', GALGO_PASSWORD: 'iggy' });
  const url = `https://127.0.0.1:${broker.port}`;
  const flags = `--transport http --http-api-url ${url} --http-retries 3 --tls-ca-file ${certs.caFile}`;
  expect(await galgo.json(`${flags} me`)).toMatchObject({ transport: 'http' });
  expect(await galgo.json(`${flags} bench -b 2 -P 10 --threads 1 pp -p 1 http`)).toMatchObject({
    transport: 'http+tls',
    roles: [{ messages: 20 }],
  });
  const refused = await galgo.run(`--http-api-url https://iggy:hunter2@127.0.0.1:${broker.port} me`);
  expect(refused.stderr).toMatch(/^(?!.*hunter2).*with no login/s);
});
