import { performance } from 'node:perf_hooks';
import { type Meter, Timing } from '../../base/meter.js';
import type { Disk } from '../../log/disk.js';

/** `disk`, with the background syncs of its files timed. Reads and writes go straight to it. */
export function timedDisk(disk: Disk, meter: Meter): Disk {
  return {
    ...disk,
    open(path, mode) {
      const file = disk.open(path, mode);
      const sync = file.sync.bind(file);
      file.sync = () => {
        const startedAtMs = performance.now();
        const syncing = sync();
        const observe = () => meter.observe(Timing.sync, performance.now() - startedAtMs);
        // Beside the caller's wait and not in it, so that an acknowledgement takes no extra step.
        syncing.then(observe, observe);
        return syncing;
      };
      return file;
    },
  };
}
