import type { IncomingMessage, ServerResponse } from 'node:http';

const MAX_UNANSWERED = 32;
/** Makes the parser stop where it is. */
const STOP_PARSING = 2;

interface SocketInternals {
  parser?: { onIncoming: () => number } | null;
}

const queuedCounts = new WeakMap<object, number>();

/** False if the request's connection has closed, as it does once too many of its requests are unanswered. */
export function admitRequest({ socket }: IncomingMessage, response: ServerResponse): boolean {
  if (socket.destroyed) return false;
  if (response.socket !== null) return true;
  const count = (change: number) => queuedCounts.set(socket, (queuedCounts.get(socket) ?? 0) + change);
  count(1);
  response.once('socket', () => count(-1));
  if ((queuedCounts.get(socket) as number) < MAX_UNANSWERED) return true;
  socket.destroy();
  // Node documents no way to skip the rest of a read, which can hold thousands of requests. Without this they are
  // parsed and then ignored.
  const { parser } = socket as SocketInternals;
  if (parser) parser.onIncoming = () => STOP_PARSING;
  return false;
}
