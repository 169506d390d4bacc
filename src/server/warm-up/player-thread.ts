/** The warm-up's clients. They have a thread of their own so that V8 does not compile the acceptor for them. */
import { connect } from 'node:net';
import { parentPort, workerData } from 'node:worker_threads';
import { type Dialect, Dialects, isClassic } from '../../protocol/dialects.js';
import { ClassicFrame, FrameType, Header, ReplyHeader } from '../../protocol/frames.js';
import { declared, login, NAME, script } from './script.js';

export interface Play {
  readonly host: string;
  readonly port: number;
  readonly username: string;
  readonly password: string;
  readonly shardCount: number;
}

const CONNECTIONS = 4;
const MAX_SCRIPTS = 128;
const MAX_MS = 2000;
const DIALECTS = [Dialects['0.9'], Dialects['0.8'], Dialects.galgo];

const play = workerData as Play;
const landing = Buffer.allocUnsafe(64 * 1024);

/** The size of the reply that `head` begins. */
function replyBytes(head: Buffer, dialect: Dialect): number {
  const status = head.readUInt32LE(isClassic(dialect) ? ClassicFrame.statusAt : ReplyHeader.statusAt);
  if (status !== 0) throw new Error(`A request was answered with error ${status}.`);
  if (isClassic(dialect)) return head.length + head.readUInt32LE(ClassicFrame.replyLengthAt);
  if (head[Header.typeAt] !== FrameType.reply) throw new Error('A connection was evicted.');
  return head.readUInt32LE(Header.frameBytesAt);
}

/** Logs in on a new connection, and sends each request after the answer to the last. */
function converse(dialect: Dialect, requests: readonly Buffer[]): Promise<void> {
  const head = Buffer.alloc(isClassic(dialect) ? ClassicFrame.sizeBytes : Header.sizeBytes);
  let receivedBytes = 0;
  let sentCount = 0;
  const callback = (bytes: number) => {
    if (receivedBytes < head.length) landing.copy(head, receivedBytes, 0, bytes);
    receivedBytes += bytes;
    if (receivedBytes < head.length || receivedBytes < replyBytes(head, dialect)) return true;
    receivedBytes = 0;
    const request = requests[sentCount++];
    if (request) socket.write(request);
    else socket.end();
    return true;
  };
  const socket = connect({
    host: play.host,
    port: play.port,
    noDelay: true,
    onread: { buffer: landing, callback },
  });
  socket.write(login(dialect, play));
  return new Promise((resolve, reject) => {
    const closed = () =>
      sentCount > requests.length ? resolve() : reject(new Error('A connection was closed.'));
    socket.on('error', reject).on('close', closed);
  });
}

// V8 takes no notes on a function's first calls, so it must meet new partitions later too.
const partitionCount = 3 * Math.max(CONNECTIONS, play.shardCount);
await converse(Dialects.galgo, [
  declared(Dialects.galgo, { kind: 'createStream', name: NAME, options: new Map() }),
  declared(Dialects.galgo, {
    kind: 'createTopic',
    stream: NAME,
    name: NAME,
    partitionCount,
    options: new Map(),
    byOfficialSdk: false,
  }),
]);

const scripts = new Map<number, Buffer[]>();
const untilMs = performance.now() + MAX_MS;
let scriptCount = 0;
let requestCount = 0;

async function playScripts(): Promise<void> {
  while (scriptCount < MAX_SCRIPTS && performance.now() < untilMs) {
    const isFirst = scriptCount < partitionCount;
    const partitionId = scriptCount++ % partitionCount;
    const dialect = DIALECTS[partitionId % DIALECTS.length] as Dialect;
    const requests = scripts.get(partitionId) ?? script(dialect, partitionId, isFirst);
    if (!isFirst) scripts.set(partitionId, requests);
    await converse(dialect, requests);
    requestCount += requests.length;
  }
}

await Promise.all(Array.from({ length: CONNECTIONS }, playScripts));
parentPort?.postMessage(requestCount);
