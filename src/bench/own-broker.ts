import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Connection } from '../client/index.js';
import type { Address, Config } from '../core/config/index.js';
import type { Target } from './run.js';

/** Runs `work` against a new broker in a process of its own, so that its CPU time can be told apart. */
export async function withOwnBroker<Result>(
  settings: Config,
  parentDirectory: string,
  work: (target: Target) => Promise<Result>,
): Promise<Result> {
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
    const tcp = { ...settings.tcp, enabled: true, host: '127.0.0.1', port: 0 };
    const config: Config = {
      ...settings,
      system: { ...settings.system, path },
      tcp,
      root,
      http: { ...settings.http, enabled: false },
      websocket: { ...settings.websocket, enabled: false },
      quic: { ...settings.quic, enabled: false },
    };
    const address = await ask<Address>(config);
    admin = await Connection.open({ ...address, ...root });
    return await work({
      address,
      admin,
      shards: settings.shards.count,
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
