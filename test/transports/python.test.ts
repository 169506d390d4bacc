import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { startTestBroker } from '../support/broker.js';
import { pythonWithSdk, skipPython } from '../support/python.js';
import { openWithTopic } from '../support/topic.js';
import { makeCertificates, skipQuic } from './support.js';

const SCRIPT = fileURLToPath(new URL('sdk.py', import.meta.url));

test.skipIf(skipPython).for(['0.8.0', '0.9.0'])(
  "Iggy's Python SDK %s reads on each transport what it wrote on the others",
  { timeout: 180_000 },
  async (version) => {
    const python = await pythonWithSdk(version);
    const { settings, caFile } = await makeCertificates();
    // 0.8.0 fails to make its own QUIC endpoint, before it sends anything.
    const hasQuic = !skipQuic && version !== '0.8.0';
    const others = { shards: { count: 1 }, websocket: {}, quic: { enabled: hasQuic }, http: {} };
    const plain = await startTestBroker(others);
    await openWithTopic(plain);
    const url = (scheme, { port }) => `iggy+${scheme}://iggy:iggy@127.0.0.1:${port}`;
    const check = async (...urls) => {
      const written = urls.map((_, index) => String(index).repeat(100_000));
      expect(JSON.parse(await python.run(SCRIPT, ...urls))).toEqual(urls.map(() => written));
    };
    const rest = ({ websocket, quic, http }) =>
      Object.entries({ ws: websocket, quic, http }).flatMap(([scheme, address]) =>
        address ? [url(scheme, address)] : [],
      );
    await check(url('tcp', plain), ...rest(plain));

    const secure = await startTestBroker({ ...others, tcp: { tls: true }, tls: settings });
    await openWithTopic({ url: `${secure.url}?tls_ca_file=${caFile}` });
    await check(`${url('tcp', secure)}?tls=true&tls_domain=localhost&tls_ca_file=${caFile}`, ...rest(secure));
  },
);
