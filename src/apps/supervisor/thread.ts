/** The thread that starts guests and does their input and output, so that the broker's threads do none of it. */
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { FromSupervisor, ToSupervisor } from './messages.js';
import { refusalOf } from './run.js';
import { Supervisor } from './supervisor.js';

const broker = parentPort as MessagePort;
const tell = (message: FromSupervisor) => broker.postMessage(message);
const awaitedListeners = new Map<number, (localListener: MessagePort | undefined) => void>();
let lastListenerId = 0;

const supervisor = new Supervisor(workerData, {
  tell,
  listenLocally: (listenFor, label) =>
    new Promise((resolve) => {
      awaitedListeners.set(++lastListenerId, resolve);
      tell({ id: lastListenerId, listenFor, label });
    }),
});

broker.on('message', async (message: ToSupervisor) => {
  const { id } = message;
  if ('localListener' in message) {
    awaitedListeners.get(id)?.(message.localListener);
    return void awaitedListeners.delete(id);
  }
  try {
    tell({ id, result: await Reflect.apply(supervisor[message.order], supervisor, message.args) });
  } catch (error) {
    tell({ id, ...refusalOf(error) });
  }
});
