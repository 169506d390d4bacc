import { onTestFinished } from 'vitest';
import { createLogger } from '../../dist/base/logger.js';
import { createSharedMemory } from '../../dist/base/shared-memory.js';
import { resolveConfig } from '../../dist/config/index.js';
import { Acceptor } from '../../dist/net/acceptor.js';
import { ConnectionCounts } from '../../dist/net/connection-counts.js';
import { ConnectionLimit } from '../../dist/net/connection-limit.js';
import { listen } from '../../dist/net/listener.js';
import { createRequestMemory, RequestMemory } from '../../dist/net/request-memory.js';
import { createTcpServer } from '../../dist/net/tcp-server.js';
import { NO_MESSAGES } from '../../dist/protocol/commands.js';
import { createLoanMemory, LoanSlot, slotOf, Turn } from '../../dist/ring/socket-loans.js';
import { DirectWriter } from '../../dist/shards/worker/direct-writer.js';

const MESSAGES_AT = 1024;
/** More than a socket takes at once. */
export const LARGE_BYTES = 24 << 20;

/**
 * A real acceptor on a real port, whose shard the test plays with the shard's own writer, a step at a time.
 * Pings are answered at once. `next` gives each send and poll.
 */
export async function acceptorWithScriptedShard() {
  const loans = createLoanMemory(16);
  const cells = new Int32Array(loans);
  const memory = createSharedMemory(MESSAGES_AT + LARGE_BYTES);
  const writer = new DirectWriter(loans, memory);
  const requests = [];
  const channels = [];
  let onRequest = () => {};

  const requestOf = (command, call) => {
    const isPoll = command.kind === 'poll';
    const result = isPoll
      ? {
          partitionId: 0,
          context: { incarnation: 0, ownerGeneration: 0, metadataCommit: 0 },
          messages: NO_MESSAGES,
        }
      : { streamId: 0, topicId: 0, partitionId: 0, firstOffset: 0 };
    const template = call.templateFor(result);
    const messages = isPoll ? largeMessages(memory) : undefined;
    const turnAt = slotOf(template) + LoanSlot.turn;
    return {
      write: () => writer.write(template, 0, messages),
      /** As if the shard were descheduled with the socket in hand. Returns what lets it go on. */
      pauseInWrite() {
        Atomics.store(cells, turnAt, Turn.writing);
        return () => Atomics.store(cells, turnAt, template);
      },
      succeed: () => call.succeed(isPoll ? { ...result, messages } : result),
      fail: (error) => call.fail(error),
    };
  };
  const run = (command, call) => {
    if (command.kind === 'ping') call.succeed(undefined);
    else onRequest(requests.push(requestOf(command, call)));
    return false;
  };

  const { limits, logging } = resolveConfig({ logging: { level: 'silent' } });
  const logger = createLogger(logging);
  const counts = new ConnectionCounts({ maxConnections: 8, maxSockets: 8 });
  const connectionLimit = new ConnectionLimit(counts);
  const acceptor = new Acceptor({
    memory: new RequestMemory(createRequestMemory(1 << 20, 1, 1), 0),
    bufferBytes: 2 * LARGE_BYTES,
    counts,
    service: { connect: () => ({ loggedIn: true, mayWrite: true, run, close() {} }) },
    shards: { loans, isCongested: false, beginRead() {}, endRead() {}, hearSoon() {} },
    limits,
    logger,
  });
  const accept = (channel, origin) => {
    channels.push(channel);
    acceptor.accept(channel, { classicDialect: '0.8', serverVersion: '0.0.0' }, origin);
  };
  const server = await createTcpServer({ logger, limits, accept, connectionLimit, directSockets: true });
  const listener = await listen(server, 'tcp', { host: '127.0.0.1', port: 0, logger, connectionLimit });
  onTestFinished(() => {
    listener.stop();
    return acceptor.drain();
  });

  const next = async () => {
    if (requests.length === 0)
      await new Promise((resolve) => {
        onRequest = resolve;
      });
    return requests.shift();
  };
  return { ...listener.address, channels, next };
}

function largeMessages(memory) {
  const [startAt, endAt] = [MESSAGES_AT, MESSAGES_AT + LARGE_BYTES];
  const bytes = Buffer.from(memory.buffer).fill('abcdefg', startAt, endAt);
  return { count: 1, firstOffset: 0, nextOffset: 1, currentOffset: 0, bytes, startAt, endAt, release() {} };
}
