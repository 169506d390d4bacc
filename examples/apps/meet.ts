// Two applications that know nothing of each other but the id of a singleton. Start them in either order.
//   galgo app start meet.wasm -e visit -c time,singleton-lookup,channel-write -a Ann
//   galgo app start meet.wasm -e host -c log,singleton-registry,channel-lifecycle,channel-read --attach
import { Channel, decode, encode, idOf, lastError, log, singleton, sleep } from 'galgo/guest';

const FRONT_DOOR = idOf('front door');

export function host(): void {
  const door = Channel.create();
  if (!singleton.register(FRONT_DOOR, door)) throw new Error(lastError());
  const knocks = door.reader();
  for (let name = knocks.read(); name; name = knocks.read()) log.info(`Welcome, ${decode(name)}`);
}

export function visit(name: string): void {
  let door = singleton.lookup(FRONT_DOOR);
  while (!door && sleep(50)) door = singleton.lookup(FRONT_DOOR);
  if (door) door.write(encode(name));
}
