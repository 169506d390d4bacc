import type { NodeId } from '../../shards/roles.js';

const EPOCH_RANGE = 2 ** 31;

/** A partition's leader and epoch as one number, so that one load reads both. */
export type Route = number;

export function routeOf(leader: NodeId | undefined, epoch: number): Route {
  return (leader ?? 0) * EPOCH_RANGE + epoch;
}

/** Zero if there is none. */
export function leaderOf(route: Route): NodeId {
  return Math.floor(route / EPOCH_RANGE);
}

export function epochOf(route: Route): number {
  return route % EPOCH_RANGE;
}

/** A route for each row of stats. The main thread writes them, and a thread that reads an old one is only refused. */
export function createRoutes(rowCount: number): SharedArrayBuffer {
  return new SharedArrayBuffer(rowCount * Float64Array.BYTES_PER_ELEMENT);
}
