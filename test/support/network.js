import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { freePort } from './etcd.js';

/** Which of the processes dialled from this loopback port. Only Linux tells. */
function ownerOfPort(port, toPort, processes) {
  const hex = (number) => `0100007F:${number.toString(16).toUpperCase().padStart(4, '0')}`;
  const table = readFileSync('/proc/net/tcp', 'latin1');
  const at = table.indexOf(`${hex(port)} ${hex(toPort)} `);
  if (at < 0) return undefined;
  const socket = `socket:[${table.slice(at, table.indexOf('\n', at)).split(/ +/)[8]}]`;
  const orNothing = (read) => {
    try {
      return read();
    } catch {
      // The process or the descriptor has gone since.
      return undefined;
    }
  };
  return processes.find(({ child }) =>
    orNothing(() => readdirSync(`/proc/${child.pid}/fd`))?.some(
      (descriptor) => orNothing(() => readlinkSync(`/proc/${child.pid}/fd/${descriptor}`)) === socket,
    ),
  );
}

/**
 * Loopback proxies between parties, which are any objects, such as nodes and etcd. A cut holds bytes and closings
 * back, as a network that drops packets does, and delivers them late when it heals.
 */
export class Network {
  #servers = [];
  #flows = new Set();
  #cuts = [];
  #senders = new Map();

  /** Resolves to a port that leads to `port` of `to`. `from` is the party that dials it, or the processes that may. */
  async relay(from, to, port) {
    const relayPort = await freePort();
    const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
      const open = (caller) => {
        // One that nobody owns is already closed.
        if (caller === undefined) return void client.destroy();
        const callee = connect({ port, host: '127.0.0.1', noDelay: true, allowHalfOpen: true });
        this.#carry({ from: caller, to, source: client, sink: callee });
        this.#carry({ from: to, to: caller, source: callee, sink: client });
      };
      if (!Array.isArray(from)) return open(from);
      client
        .on('error', () => {})
        .once('data', (hello) => {
          client.pause().unshift(hello);
          open(this.#senderOf(hello, () => ownerOfPort(client.remotePort ?? 0, relayPort, from)));
        });
      client.on('end', () => client.bytesRead === 0 && client.destroy());
    });
    this.#servers.push(server);
    await once(server.listen(relayPort, '127.0.0.1'), 'listening');
    return relayPort;
  }

  /** One way. */
  cut(from, to) {
    this.#cuts.push([from, to]);
    for (const flow of this.#flows) this.#steer(flow);
  }

  /** Both ways, between `party` and each of the others. */
  isolate(party, others) {
    for (const other of others) {
      this.cut(party, other);
      this.cut(other, party);
    }
  }

  heal() {
    this.#cuts = [];
    for (const flow of this.#flows) this.#steer(flow);
  }

  close() {
    for (const server of this.#servers) server.close();
    for (const { source, sink } of this.#flows) for (const socket of [source, sink]) socket.destroy();
  }

  /** Asking the system is slow, so it is asked once for each run of a node, which a greeting in clear text names. */
  #senderOf(hello, ask) {
    const [id, incarnation] = [/"id":([1-9]\d*)/, /"incarnation":(\d+)/].map(
      (field) => field.exec(hello.toString())?.[1],
    );
    if (id === undefined) return ask();
    const run = `${id} ${incarnation}`;
    return this.#senders.set(run, this.#senders.get(run) ?? ask()).get(run);
  }

  #carry(flow) {
    const { source, sink } = flow;
    const ended = () => {
      flow.hasEnded = true;
      this.#steer(flow);
    };
    this.#flows.add(flow);
    source.on('error', () => {});
    source.on('end', ended).on('close', ended);
    source.on('data', (bytes) => sink.destroyed || sink.write(bytes) || source.pause());
    sink.on('drain', () => this.#steer(flow)).on('close', () => this.#steer(flow));
    this.#steer(flow);
  }

  #steer(flow) {
    const { source, sink } = flow;
    if (this.#cuts.some(([from, to]) => from === flow.from && to === flow.to)) return void source.pause();
    source.resume();
    if (!flow.hasEnded) return;
    this.#flows.delete(flow);
    sink.end(() => sink.destroy());
  }
}
