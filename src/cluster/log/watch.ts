import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../base/errors.js';
import type { Etcd } from '../etcd/etcd.js';
import { BOARD } from './board.js';
import type { ClusterLog } from './cluster-log.js';

const POLL_MS = 1000;
const RETRY_MS = 250;

/**
 * Makes the log read whenever the board changes, until `signal` ends that. The watch is only a bell: it starts from now and
 * its events are not used, so none can be missed or compacted away. A poll stands in for one that has gone silent.
 */
export function watchBoard(etcd: Etcd, log: ClusterLog, signal: AbortSignal): void {
  let watch = new AbortController();
  let heardRevision = 0;
  const pause = (ms: number) => sleep(ms, undefined, { signal }).catch(ignore);
  signal.addEventListener('abort', () => watch.abort());

  async function listen(): Promise<void> {
    while (!signal.aborted) {
      watch = new AbortController();
      heardRevision = 0;
      try {
        for await (const revision of etcd.watch(BOARD, watch.signal)) {
          heardRevision = revision;
          void log.read();
        }
      } catch {
        // The poll tells why etcd does not answer.
      }
      await pause(RETRY_MS);
    }
  }

  async function poll(): Promise<void> {
    while (!signal.aborted) {
      await log.read();
      const [polledWatch, writtenAt] = [watch, log.board.writtenAt()];
      await pause(log.problem ? RETRY_MS : POLL_MS);
      if (heardRevision < writtenAt) polledWatch.abort();
    }
  }

  void listen();
  void poll();
}
