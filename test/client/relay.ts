import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { KEYS_SUFFIX } from '../../dist/protocol/releases.js';
import { createServerWire } from '../../dist/protocol/server-wire.js';

function decodeInto(commands, socket) {
  const wire = createServerWire({ classicDialect: '0.8', serverVersion: '0' });
  let rest = Buffer.alloc(0);
  socket.on('data', (bytes) => {
    rest = Buffer.concat([rest, bytes]);
    while (rest.length > 0) {
      const frameBytes = wire.frameBytes(rest, 0, rest.length);
      if (frameBytes === 0 || frameBytes > rest.length) return;
      const { command } = wire.decode(rest, 0, frameBytes);
      if (command) commands.push(command);
      rest = rest.subarray(frameBytes);
    }
  });
}

/**
 * Stands between a client and a broker on loopback, to lose replies and connections on demand. What the client asks
 * is added to `commands`, if given.
 */
export async function startRelay(brokerPort, commands) {
  const sockets = new Set();
  const relay = {
    brokerPort,
    port: 0,
    dropsReplies: false,
    refuses: false,
    /** Spoils the login's request for keys, so that the broker answers as one from before them. */
    hidesKeys: false,
    cut() {
      relay.dropsReplies = false;
      for (const socket of sockets) socket.destroy();
    },
  };
  const server = createServer({ noDelay: true }, (client) => {
    if (relay.refuses) return void client.destroy();
    const broker = connect({ port: relay.brokerPort, host: '127.0.0.1', noDelay: true });
    for (const [socket, other] of [
      [client, broker],
      [broker, client],
    ]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => sockets.delete(socket) && other.destroy());
    }
    if (commands) decodeInto(commands, client);
    if (relay.hidesKeys) client.once('data', (login) => login.write('-', login.indexOf(KEYS_SUFFIX)));
    client.pipe(broker);
    broker.on('data', (bytes) => relay.dropsReplies || client.write(bytes));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  relay.port = server.address().port;
  onTestFinished(() => {
    server.close();
    relay.cut();
  });
  return relay;
}

/** A client of a `sharedBroker`. `sent(kind)` lists the commands of that kind that it has put on the wire. */
export async function overheardClient(broker) {
  const commands = [];
  const { port } = await startRelay(Number(new URL(broker.login.url).port), commands);
  return {
    client: await broker.client({ port }),
    sent: (kind) => commands.filter((each) => each.kind === kind),
  };
}
