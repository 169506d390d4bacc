import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Tests import the build, as worker threads must. Node loads it, so both see one copy.
    server: { deps: { external: [/\/dist\//] } },
  },
});
