import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text as readText } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { stringify } from 'smol-toml';
import { expect, onTestFinished, vi } from 'vitest';
import { BUILT_IN } from '../../dist/connectors/builtin/catalog.js';
import { readTable } from '../../dist/connectors/tables.js';
import { GALGO_BIN } from '../support/broker.js';
import { scratchDirectory } from '../support/scratch.js';

export const example = (name) => fileURLToPath(new URL(`../../examples/connectors/${name}`, import.meta.url));

export const eventually = (check) => vi.waitFor(check, { timeout: 50_000, interval: 150 });

/** Writes a connectors' file, with `files` beside it, and returns its path. */
export function connectorsFile(document, files = {}, directory = scratchDirectory()) {
  for (const [name, content] of Object.entries({ ...files, 'connectors.toml': stringify(document) })) {
    writeFileSync(join(directory, name), content);
  }
  return join(directory, 'connectors.toml');
}

/** `galgo connectors ...` as root of `broker`, killed when the test ends. */
export function spawnConnectors(broker, words, env = {}) {
  const login = ['--tcp-server-address', broker.address, '-u', 'iggy', '-p', 'iggy'];
  const child = spawn(process.execPath, [GALGO_BIN, ...login, 'connectors', ...words], {
    env: { GALGO_HOME: scratchDirectory(), ...env },
  });
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal);
  const end = (signal) => {
    child.kill(signal);
    return exited;
  };
  const runner = { pid: child.pid, stdout: '', stderr: '', exited, end };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (runner[name] += text));
  onTestFinished(() => end('SIGKILL'));
  return runner;
}

/** A built-in plugin on this thread, with options as a file would give them. `logs` holds what it logged. */
export async function openBuiltIn(role, name, options, context = {}) {
  const { keys, load } = BUILT_IN[role].get(name);
  const closing = new AbortController();
  const logs = [];
  let part = null;
  onTestFinished(async () => {
    await part?.close?.();
    closing.abort();
  });
  part = await (await load())[role](readTable(options, keys, name), {
    name: 'test',
    directory: '/',
    format: 'json',
    batchCount: 1000,
    maxRecordBytes: 1024 * 1024,
    timeoutMs: 60_000,
    signal: closing.signal,
    log: (_level, message) => logs.push(message),
    ...context,
  });
  return Object.assign(part, { logs });
}

/** Reads a source until it has nothing more for now. */
export async function drain(source) {
  const all = { values: [], rejected: [], position: undefined };
  for (let hasMore = true; hasMore; ) {
    const batch = await source.read();
    all.values.push(...batch.records.map(({ value }) => value));
    all.rejected.push(...(batch.rejected ?? []));
    if (batch.position) all.position = JSON.parse(JSON.stringify(batch.position));
    hasMore = batch.hasMore;
  }
  return all;
}

/** An HTTP server on loopback. `answer` returns the status, the body and the headers. */
export async function serve(answer) {
  const server = createServer(async (request, response) => {
    const [status, body, headers] = answer(request, await readText(request));
    response.writeHead(status, headers).end(body);
  }).listen(0, '127.0.0.1');
  server.on('connect', (request, socket) => socket.end(`HTTP/1.1 ${answer(request, '')[0]} Tunnel\r\n\r\n`));
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `127.0.0.1:${server.address().port}`;
}

export async function send(client, ...payloads) {
  const producer = await client.producer({ stream: 's', topic: 't', create: true });
  await Promise.all(payloads.map((payload) => producer.send(payload)));
}

export async function messagesOf(client, stream, topic) {
  return [...(await client.poll({ stream, topic, partitionId: 0, from: 'first' }))];
}

export const statusOf = async (client, name) =>
  (await client.inspect('connectors.status')).connectors.filter((row) => row.name === name);

/** Waits until some runner's status of the connector has these fields. */
export const shows = (client, name, row) =>
  eventually(async () => expect(await statusOf(client, name)).toContainEqual(expect.objectContaining(row)));
