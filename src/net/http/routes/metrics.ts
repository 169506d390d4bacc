import type { Config } from '../../../core/config/config.js';
import { metricSourcesOf } from '../../../metrics/sources.js';
import { type Route, route } from '../route.js';

const outline = {
  summary: 'Get metrics for Prometheus',
  takesAccessToken: true,
  isPublicIf: (config: Config) => config.values.metrics.public,
  reply: { schema: { type: 'string' }, type: 'text/plain; version=0.0.4; charset=utf-8' },
};

export const metricsRoutes: readonly Route[] = [
  route('GET /metrics', outline, async (_, exchange) => {
    const { publicScrape } = metricSourcesOf(exchange.api.service);
    if (publicScrape) return publicScrape();
    return JSON.parse(
      await exchange.run({ kind: 'inspect', name: 'metrics.prometheus', input: '' }),
    ) as string;
  }),
];
