import { encodeLines, encodeValue } from '../formats.js';
import type { PluginContext, Sink } from '../plugin.js';
import type { OptionsOf } from './catalog.js';
import { EXCERPT_BYTES, endpoint, readBody } from './http-endpoint.js';

const CONTENT_TYPES = {
  json: 'application/json',
  text: 'text/plain; charset=utf-8',
  bytes: 'application/octet-stream',
};

export function sink(options: OptionsOf<'httpSink'>, { format, signal }: PluginContext): Sink {
  const { url, headers, request } = endpoint(options, signal);
  const bodies = {
    ndjson: (values: unknown[]) => encodeLines(values, format),
    array: (values: unknown[]) => encodeValue(values, 'json'),
    single: ([value]: unknown[]) => encodeValue(value, format),
  };
  const contentType = {
    ndjson: format === 'json' ? 'application/x-ndjson' : CONTENT_TYPES[format],
    array: CONTENT_TYPES.json,
    single: CONTENT_TYPES[format],
  };
  if (!headers.has('content-type')) headers.set('content-type', contentType[options.body]);
  return {
    maxCount: options.body === 'single' ? 1 : Infinity,
    async write(records) {
      const body = Buffer.from(bodies[options.body](records.map(({ value }) => value)));
      await readBody(await request(url, { method: options.method.toUpperCase(), body }), EXCERPT_BYTES);
    },
  };
}
