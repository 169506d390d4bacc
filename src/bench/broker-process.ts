/** The entry of the benchmark's own broker. It lives only as long as its channel to the benchmark. */
import { once } from 'node:events';
import { createLogger } from '../base/logger.js';
import type { Config } from '../config/index.js';
import { openBroker } from '../server/broker.js';
import { tuneProcess } from '../server/process-tuning.js';

// The data is about to be deleted, so there is nothing to sync, and `exit` would wait for the disk.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));

try {
  const [config] = (await once(process, 'message')) as [Config];
  const broker = await openBroker(
    config,
    createLogger({ level: 'warn', format: 'pretty' }, 0, process.stderr),
  );
  tuneProcess();
  process.on('message', () => process.send?.(process.cpuUsage()));
  process.send?.({ ...Object.values(broker.addresses)[0] });
  throw await broker.failed;
} catch (error) {
  console.error(`The benchmark's broker failed: ${error instanceof Error ? error.message : error}`);
  process.exit(1);
}
