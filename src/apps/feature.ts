import { z } from 'zod/v3';
import type { ClientHost, FeatureHost, StartFeature } from '../core/feature.js';
import { lazy } from '../core/lazy.js';
import type { Apps } from './service.js';
import type { AppStatus } from './supervisor/messages.js';

const loadService = lazy(() => import('./service.js'));

const MAX_WAIT_MS = 10_000;

const word = z.string().min(1).max(1024);
const words = z
  .array(z.string().max(64 * 1024))
  .max(128)
  .optional();
const START = z
  .object({
    path: word,
    entrypoint: word.optional(),
    name: word.optional(),
    capabilities: words,
    params: words,
    args: words,
    restart: word.optional(),
    logUri: word.optional(),
    user: word.optional(),
  })
  .strict();
const LOGS = z.object({
  name: word,
  from: z.number().int().min(0).default(0),
  waitMs: z.number().int().min(0).max(MAX_WAIT_MS).default(0),
});

function addMetrics(host: FeatureHost, statuses: () => readonly AppStatus[]): void {
  const add = (
    name: string,
    type: 'gauge' | 'counter',
    help: string,
    measure: (app: AppStatus) => number,
  ) => {
    const read = () => statuses().map((app) => [measure(app), app.name] as const);
    host.addMetric({ name, type, help, labels: ['app'], read });
  };
  add('galgo_app_running', 'gauge', 'Whether an application is running.', (app) =>
    Number(app.state === 'running'),
  );
  add('galgo_app_restarts_total', 'counter', 'Restarts of an application.', (app) => app.restarts);
  add('galgo_app_memory_bytes', 'gauge', "The size of an application's memory.", (app) => app.memoryBytes);
}

export const startApps: StartFeature<ClientHost> = async (host) => {
  const { operations, config, cluster } = host;
  let service: Apps | undefined =
    cluster && new (await import('./cluster-apps.js')).ClusterApps(host, cluster);
  let isClosed = false;
  const withService = async (work: (loaded: Apps) => unknown) => {
    const { AppService, forClient } = await loadService();
    service ??= new AppService(host);
    if (isClosed) await service.close();
    try {
      return await work(service);
    } catch (error) {
      throw forClient(error);
    }
  };

  operations.add('inspect', 'apps.list', z.object({}), () =>
    service ? withService((apps) => apps.list()) : [],
  );
  operations.add(
    'manage',
    'apps.install',
    z.object({ path: word, base64: z.string() }),
    ({ path, base64 }, user) => withService((apps) => apps.install(path, base64, user)),
  );
  operations.add('manage', 'apps.start', START, (spec, user) =>
    withService((apps) => apps.start(spec, user)),
  );
  operations.add('manage', 'apps.stop', z.object({ name: word }), ({ name }) =>
    withService((apps) => apps.stop(name)),
  );
  operations.add('manage', 'apps.logs', LOGS, ({ name, from, waitMs }, user) =>
    withService((apps) => apps.logs(name, from, waitMs, user)),
  );
  addMetrics(host, () => service?.statuses ?? []);

  const { modules } = config.values.apps;
  if (modules.length > 0) await withService((apps) => apps.boot(modules));
  return {
    close() {
      isClosed = true;
      return service?.close();
    },
  };
};
