// Each tenant gets a stream, and a user who can reach no other.
import { randomUUID } from 'node:crypto';
import { codecs, connect } from 'galgo/client';

const url = process.env.GALGO_URL ?? 'galgo://iggy:iggy@127.0.0.1:8090';
const root = await connect(url);
const tenants = ['acme', 'globex'];

async function addTenant(name) {
  const { id } = await root.createStream(name);
  const login = { username: name, password: randomUUID() };
  await root.createUser({ ...login, permissions: { streams: [{ streamId: id, manageStream: true }] } });
  return connect({ url, ...login });
}

const [acme, globex] = await Promise.all(tenants.map(addTenant));
const events = { stream: 'acme', topic: 'events', codec: codecs.string };

const producer = await acme.producer({ ...events, create: true });
await producer.send('a secret');
for await (const value of (await acme.consumer(events)).values()) {
  console.log(`acme reads ${value}`);
  break;
}
await globex.consumer(events).catch((error) => console.log(`globex is ${error.code}`));

await Promise.all([acme.close(), globex.close()]);
for (const name of tenants) await Promise.all([root.deleteUser(name), root.deleteStream(name)]);
await root.close();
