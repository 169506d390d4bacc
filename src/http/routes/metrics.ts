import { type Route, route } from '../route.js';

const headers = { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' };

export const metricsRoutes: readonly Route[] = [
  route(
    'GET /metrics',
    {
      summary: 'Get metrics for Prometheus',
      takesAccessToken: true,
      isPublicIf: (config) => config.values.metrics.public,
      reply: { schema: { type: 'string' }, type: 'text/plain' },
    },
    async (_, exchange) => {
      const { publicScrape } = exchange.api.metrics;
      if (publicScrape) return { headers, body: await publicScrape() };
      const json = await exchange.run({ kind: 'inspect', name: 'metrics.prometheus', input: '' });
      return { headers, body: Buffer.from(JSON.parse(json) as string) };
    },
  ),
];
