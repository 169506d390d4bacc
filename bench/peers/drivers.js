/**
 * Each driver makes one pass, 'write', 'read' or 'tail', with a broker's own load tool. It returns what each
 * client did: `{ messages, seconds, p99Ms }`, and `startMs` if the tool tells it. A driver that can tell
 * when its clients have logged in calls its last argument then, and CPU time counts from there.
 */
import { mkdtempSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageCount } from './loads.js';
import { HOST, runTool } from './processes.js';
import { TRANSPORTS } from './transports.js';

/** For tables whose cells hold no comma. */
function readCsv(text) {
  const [names, ...rows] = text
    .trim()
    .split(/\r?\n/)
    .map((line) => line.replaceAll('"', '').split(','));
  return rows.map((row) => Object.fromEntries(names.map((name, column) => [name, Number(row[column])])));
}

/** Each client starts its own clock when it has logged in, and logs this line. */
const CLIENT_START = /(\d{4}-[\d-]+T[\d:.]+Z).* #(\d+) → (?:sending|polling in) \d+ messages per batch/g;

/** Between the starts of one partition's readers, so that each is at another offset. */
const READER_STAGGER_MS = 25;

function scenarioWords(direction, { clients, partitions }) {
  if (direction === 'tail') {
    return ['pinned-producer-and-consumer', '--producers', clients, '--consumers', clients];
  }
  if (partitions === undefined) {
    const words =
      direction === 'write' ? ['pinned-producer', '--producers'] : ['pinned-consumer', '--consumers'];
    return [...words, clients, '--streams', clients];
  }
  return direction === 'write'
    ? ['balanced-producer', '--producers', clients, '--streams', 1, '--partitions', partitions]
    : ['balanced-consumer-group', '--consumers', clients, '--streams', 1, '--consumer-groups', 1];
}

/** The tool gives each consumer a stream of its own, so readers of one are a process each. */
export async function driveIggyBench(tool, direction, load, place) {
  if (direction === 'read' && load.pollMessages) {
    const batches = (load.batches * load.batchMessages) / load.pollMessages;
    return runIggyBench(tool, direction, { ...load, batchMessages: load.pollMessages, batches }, place);
  }
  if (direction !== 'read' || load.readers === undefined) return runIggyBench(tool, direction, load, place);
  const read = async (_, reader) => {
    await sleep(reader * READER_STAGGER_MS);
    return runIggyBench(tool, direction, load, place);
  };
  return (await Promise.all(Array.from({ length: load.readers }, read))).flat();
}

async function runIggyBench(tool, direction, load, { directory, port, transport }) {
  const isTail = direction === 'tail';
  const output = mkdtempSync(join(directory, 'report-'));
  const args = [
    ['--message-size', load.messageBytes, '--messages-per-batch', load.batchMessages],
    // With producers and consumers at once it doubles the count, and they must begin on empty streams.
    isTail
      ? ['--message-batches', Math.ceil(load.batches / 2)]
      : ['--message-batches', load.batches, '--reuse-streams'],
    load.rateLimit ? ['--rate-limit', load.rateLimit] : [],
    scenarioWords(direction, load),
    [...TRANSPORTS[transport].words, '--server-address', `${HOST}:${port}`, 'output', '--output-dir', output],
  ];
  const log = await runTool(tool, args.flat(), { cwd: directory });
  const startsMs = new Map(
    [...log.matchAll(CLIENT_START)].map(([, time, id]) => [Number(id), Date.parse(time)]),
  );
  const report = JSON.parse(readFileSync(join(output, readdirSync(output)[0], 'report.json'), 'utf8'));
  // A tailing consumer's latency runs from the send.
  const actors = report.individual_metrics.filter(
    ({ summary }) => !isTail || summary.actor_kind === 'consumer',
  );
  return actors.map(({ summary }) => ({
    messages: summary.total_messages,
    seconds: summary.total_time_secs,
    p99Ms: summary.p99_latency_ms,
    startMs: startsMs.get(summary.actor_id),
  }));
}

/** The tool drives one stream, so each client is a process. A batch is that many publishes in flight. */
export function driveNatsBench(tool, direction, load, { directory, port, copies = 1 }) {
  const output = mkdtempSync(join(directory, 'report-'));
  const messages = load.batches * load.batchMessages;
  const batch = ['--batch', load.batchMessages];
  const publish = load.batchMessages === 1 ? ['pub', 'sync'] : ['pub', 'async', ...batch];
  const consume = load.batchMessages === 1 ? ['get', 'sync'] : ['ordered', ...batch];
  const driveClient = async (_, client) => {
    const csv = join(output, `${client}.csv`);
    const args = [
      ['--no-context', '--server', `nats://${HOST}:${port}`, 'bench', 'js'],
      direction === 'write' ? [...publish, `load${client}`, '--create', '--maxbytes', '2GB'] : consume,
      direction === 'write' ? ['--replicas', copies] : [],
      ['--stream', `load${client}`, '--msgs', messages, '--size', load.messageBytes],
      ['--no-progress', '--csv', csv],
    ];
    await runTool(tool, args.flat(), { cwd: directory });
    const [row] = readCsv(readFileSync(csv, 'utf8'));
    return {
      messages: row.MsgBytes / load.messageBytes,
      seconds: row.DurationSecs,
      p99Ms: row.P99LatencyMicroSecs / 1000,
    };
  };
  return Promise.all(Array.from({ length: load.clients }, driveClient));
}

/** A batch is a pipeline of XADD, or one XRANGE. Redis has one thread, so all clients share one stream. */
export async function driveRedisBenchmark(tool, direction, load, { directory, port }) {
  const messages = messageCount(load, direction);
  const isWrite = direction === 'write';
  const requests = isWrite ? messages : load.clients * load.batches;
  const command = isWrite
    ? ['-P', load.batchMessages, 'XADD', 'load', '*', 'p', 'x'.repeat(load.messageBytes)]
    : ['XRANGE', 'load', '-', '+', 'COUNT', load.batchMessages];
  const args = ['-h', HOST, '-p', port, '-c', load.clients, '-n', requests, '--csv', ...command];
  const [row] = readCsv(await runTool(tool, args, { cwd: directory }));
  return [{ messages, seconds: requests / row.rps, p99Ms: row.p99_latency_ms }];
}
