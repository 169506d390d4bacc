import { z } from 'zod/v3';
import { count, flag, type Kind, oneOf } from '../kinds.js';
import { setting } from '../setting.js';

/** The URL is logged, so it may hold no secret. Those go in `OTEL_EXPORTER_OTLP_HEADERS`. */
function isCollectorUrl(text: string): boolean {
  return /^https?:\/\/[^@?#\s]+$/i.test(text) && URL.canParse(text);
}

const collector: Kind<string | undefined> = {
  allowed:
    '"none" or the URL of an OTLP/HTTP collector, such as "http://127.0.0.1:4318", with no login or query',
  schema: z.union([
    oneOf('none').schema.transform(() => undefined),
    z.string().trim().refine(isCollectorUrl),
  ]),
};

const serviceName: Kind<string> = {
  allowed: 'a name of 1 to 255 characters',
  schema: z.string().trim().min(1).max(255),
};

export const METRICS_SETTINGS = {
  metrics: {
    counting: setting(flag, true),
    public: setting(flag, false),
  },
  telemetry: {
    endpoint: setting(collector, 'none'),
    service_name: setting(serviceName, 'galgo', 'IGGY_TELEMETRY_SERVICE_NAME'),
    logs: setting(flag, true),
    traces: setting(flag, true),
    trace_one_in: setting(count(1, 1_000_000_000), 1000),
  },
};
