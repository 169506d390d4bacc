import { ignore } from '../../base/errors.js';
import { Serial } from '../../base/serial.js';
import type { NodeCalls } from '../../core/cluster.js';
import type { NodeId } from '../../shards/roles.js';
import type { AppliedLog, Sequel } from './applied-log.js';
import type { ClusterLog } from './cluster-log.js';

const CALL = 'log.sequel';
const INTERVAL_MS = 1000;

/**
 * Lets a node that reaches other nodes, but not etcd, follow the log through them. It would otherwise go on serving its
 * clients with rights that have been withdrawn, and never learn that it was given up.
 */
export function relayLog(log: ClusterLog, applied: AppliedLog, calls: NodeCalls): void {
  const linked = new Set<NodeId>();
  const asking = new Serial();
  let askedAtMs = -Infinity;
  calls.handle<number>(CALL, (number) => applied.sequelTo(number));
  calls.onLink((node, isUp) => (isUp ? linked.add(node) : linked.delete(node)));
  log.onRead(() => {
    const [node] = linked;
    if (!log.problem || node === undefined || !asking.isIdle || performance.now() - askedAtMs < INTERVAL_MS)
      return;
    askedAtMs = performance.now();
    // Each in turn.
    linked.delete(node);
    linked.add(node);
    asking.run(async () => log.take(await calls.call<Sequel>(node, CALL, applied.number))).catch(ignore);
  });
}
