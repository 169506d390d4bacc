import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/** Stands between a client and a broker on loopback, to lose replies and connections on demand. */
export async function startRelay(brokerPort) {
  const sockets = new Set();
  const relay = {
    brokerPort,
    port: 0,
    dropsReplies: false,
    refuses: false,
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
