import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

/** These need a browser, a server of another kind, or many processes. They would take `npm test` past five minutes. */
const SLOW = [
  'test/**/*.slow.test.ts',
  'test/apps/guests.test.ts',
  'test/archive/archive.test.ts',
  'test/archive/s3.test.ts',
  'test/bench/command.test.ts',
  'test/broker/lifecycle.test.ts',
  'test/cli/certs.test.ts',
  'test/cli/manage.test.ts',
  'test/connectors/postgres.test.ts',
  'test/connectors/runner.test.ts',
  'test/dashboard/dashboard.test.ts',
  'test/metrics/telemetry.test.ts',
  'test/net/limits.test.ts',
  'test/simulation/shards/checks.test.ts',
  'test/torture/torture.test.ts',
  'test/transports/browser.test.ts',
  'test/transports/conformance.test.ts',
];

export default defineConfig({
  test: {
    projects: [
      {
        extends: true,
        test: { name: 'product', include: ['test/**/*.test.ts'], exclude: ['test/shipping/**', ...SLOW] },
      },
      { extends: true, test: { name: 'slow', include: SLOW } },
      // These pack, install and link the whole product, which takes minutes.
      { extends: true, test: { name: 'shipping', include: ['test/shipping/*.test.ts'] } },
    ],
    // No test may look for credentials at a cloud's metadata address.
    env: { AWS_EC2_METADATA_DISABLED: 'true' },
    testTimeout: 60_000,
    // Tests mostly wait for processes and disks, so even two cores keep several busy.
    maxWorkers: Math.max(3, availableParallelism()),
    hookTimeout: 60_000,
    // Tests import the build, as worker threads must. Node loads it, so both see one copy.
    server: { deps: { external: [/\/dist\//] } },
  },
});
