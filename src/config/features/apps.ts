import { z } from 'zod/v3';
import { count, directory, duration, type Kind, size } from '../kinds.js';
import { DAY_MS, GiB, MiB } from '../quantities.js';
import { setting } from '../setting.js';
import { MAX_GUESTS } from './max-guests.js';

const specs: Kind<readonly string[]> = {
  allowed: '"none" or a list of applications, such as ["path=filter.wasm;capabilities=log"]',
  schema: z.union([
    z.array(z.string()),
    z
      .string()
      .transform((text) =>
        /^\s*none\s*$/i.test(text) ? [] : text.split('\n').filter((line) => line.trim()),
      ),
  ]),
};

export const APPS_SETTINGS = {
  apps: {
    work_dir: setting(directory, '.', 'GALGO_WORK_DIR'),
    modules: setting(specs, 'none'),
    max_running: setting(count(1, MAX_GUESTS), 32),
    max_memory: setting(size(MiB, GiB), '64 MiB'),
    spin_timeout: setting(duration(100, DAY_MS), '10s'),
  },
};
