/** The thread that starts guests and does their input and output, so that the broker's threads do none of it. */
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { FromSupervisor, ToSupervisor } from './messages.js';
import { refusalOf } from './run.js';
import { Supervisor } from './supervisor.js';

const broker = parentPort as MessagePort;
const tell = (message: FromSupervisor) => broker.postMessage(message);
const awaitedDoors = new Map<number, (door: MessagePort | undefined) => void>();
let lastDoorId = 0;

const supervisor = new Supervisor(workerData, {
  tell,
  openDoor: (doorFor, label) =>
    new Promise((resolve) => {
      awaitedDoors.set(++lastDoorId, resolve);
      tell({ id: lastDoorId, doorFor, label });
    }),
});

broker.on('message', async (message: ToSupervisor) => {
  const { id } = message;
  if ('door' in message) {
    awaitedDoors.get(id)?.(message.door);
    return void awaitedDoors.delete(id);
  }
  try {
    tell({ id, result: await Reflect.apply(supervisor[message.order], supervisor, message.args) });
  } catch (error) {
    tell({ id, ...refusalOf(error) });
  }
});
