import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { TransportName } from '../client/connection/options.js';
import { Connection } from '../client/index.js';
import { type Address, type Config, resolveConfig } from '../config/index.js';
import type { MetricsSnapshot } from '../metrics/snapshot.js';
import type { Target } from './run.js';

/** These would write to the real broker's archive and collector, and take records from its sources. */
function withoutOutsideEffects({ values }: Config, defaults: Config): Config['values'] {
  const { archive, apps, connectors, telemetry } = defaults.values;
  return { ...values, archive, apps, connectors, telemetry };
}

/** Runs `work` against a new broker in a process of its own, so that its CPU time can be told apart. */
export async function withOwnBroker<Result>(
  settings: Config,
  parentDirectory: string,
  work: (target: Target) => Promise<Result>,
  { transport = 'tcp', tls = false }: { transport?: TransportName; tls?: boolean } = {},
): Promise<Result> {
  const defaults = resolveConfig();
  const path = await mkdtemp(join(parentDirectory, 'galgo-bench-'));
  const child = fork(new URL('./broker-process.js', import.meta.url), {
    serialization: 'advanced',
    env: { UV_THREADPOOL_SIZE: '32', ...process.env },
  });
  const ended = once(child, 'exit').catch(() => {});
  const ask = async <Answer>(question: object | string): Promise<Answer> => {
    child.send(question, () => {}); // A closed channel is reported below, as the broker's end.
    const answer = await Promise.race([once(child, 'message'), ended.then(() => undefined)]);
    if (answer === undefined) throw new Error("The benchmark's broker has stopped.");
    return answer[0];
  };
  let admin: Connection | undefined;
  try {
    const root = { username: 'bench', password: randomBytes(16).toString('hex') };
    const listener = (name: string) => ({ enabled: name === transport, host: '127.0.0.1', port: 0, tls });
    const config: Config = {
      ...settings,
      system: { ...settings.system, path },
      tcp: { ...settings.tcp, ...listener('tcp') },
      http: { ...settings.http, ...listener('http') },
      websocket: { ...settings.websocket, ...listener('websocket') },
      quic: listener('quic'),
      tls: defaults.tls,
      values: withoutOutsideEffects(settings, defaults),
      root,
    };
    // Its certificate is self-signed.
    const route = {
      ...(await ask<Address>(config)),
      transport,
      tls: (tls || transport === 'quic') && { verify: false },
    };
    admin = await Connection.open({ ...route, ...root });
    // A platform that cannot run several acceptors runs one, whatever the settings say.
    const { acceptors } = (await admin.inspect('metrics.snapshot')) as MetricsSnapshot;
    return await work({
      route,
      admin,
      shards: settings.shards.count,
      acceptors: acceptors.length,
      async cpuSeconds() {
        const { user, system } = await ask<NodeJS.CpuUsage>('cpu');
        return (user + system) / 1e6;
      },
    });
  } finally {
    await admin?.close();
    child.kill('SIGKILL');
    await ended;
    await rm(path, { recursive: true, force: true, maxRetries: 3 });
  }
}
