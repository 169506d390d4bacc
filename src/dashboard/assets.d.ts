/** Written to dist/ by scripts/build-dashboard.js. */
export const assets: readonly [name: string, { type: string; digest: string; gzipBase64: string }][];
