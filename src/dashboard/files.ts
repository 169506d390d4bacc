import { gunzipSync } from 'node:zlib';
import { assets } from './assets.js';

/** Shared by all replies, as anyone may ask for them. */
export const files = new Map(
  assets.map(([name, { type, digest, gzipBase64 }]) => {
    const gzipped = Buffer.from(gzipBase64, 'base64');
    return [name, { type, etag: `W/"${digest}"`, gzipped, plain: gunzipSync(gzipped) }];
  }),
);
