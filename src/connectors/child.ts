/** The process that runs connectors beside a broker. It lives no longer than the broker does. */
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import type { FromChild, ToChild } from './hosted.js';
import { PortRelay } from './port-relay.js';
import { type ReportingHost, runConnectors } from './runner.js';

const send = (message: FromChild) => new Promise<void>((resolve) => process.send?.(message, () => resolve()));
const relay = new PortRelay(send);
const stopping = new AbortController();
let connectionCount = 0;

const host: ReportingHost = {
  access() {
    const { port1, port2 } = new MessageChannel();
    port1.on('message', (port: MessagePort) => {
      const id = connectionCount++;
      void send({ type: 'open', id });
      relay.add(id, port);
    });
    return { localListener: port2 };
  },
  log: (level, connector, message) => send({ type: 'log', level, connector, message }),
  report: (connectors) => send({ type: 'report', connectors }),
};

// Not `exit`, which would wait for a thread that is stuck in a system call.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
// A terminal or a service manager signals the whole group. The broker says when to stop.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
process.on('message', (message: ToChild) => {
  if (message.type === 'stop') stopping.abort();
  else if (message.type !== 'start') relay.receive(message);
  else void runConnectors(message.config, host, stopping.signal).then(() => process.exit());
});
// It may have gone while this was loading.
if (!process.connected) process.exit();
void send({ type: 'ready' });
