// Sends three orders, and reads them back. A second run goes on where the first ended.
import { codecs, connect } from 'galgo/client';

const client = await connect(process.env.GALGO_URL ?? 'galgo://iggy:iggy@127.0.0.1:8090');
const orders = { stream: 'shop', topic: 'orders', codec: codecs.json() };

const producer = await client.producer({ ...orders, create: true });
for (const item of ['tea', 'milk', 'bread']) {
  const { offset } = await producer.send({ item });
  console.log(`sent ${item} to offset ${offset}`);
}

// The broker keeps this consumer's offset under its name.
const consumer = await client.consumer({ ...orders, name: 'packer' });
for await (const { value, offset } of consumer) {
  console.log(`read ${value.item} from offset ${offset}`);
  if (value.item === 'bread') consumer.stop();
}
await client.close();
