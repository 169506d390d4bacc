// Headers keep their types, and let a consumer choose without decoding a payload.
import { codecs, connect } from 'galgo/client';

const client = await connect(process.env.GALGO_URL ?? 'galgo://iggy:iggy@127.0.0.1:8090');
const alerts = { stream: 'plant', topic: 'alerts', codec: codecs.string, create: true };
const consumer = await client.consumer({ ...alerts, from: 'new' });

const producer = await client.producer(alerts);
await producer.send('door open', { headers: { urgent: false, sensor: 7 } });
await producer.send('boiler hot', { headers: { urgent: true, sensor: 12, celsius: 104.5 } });

for await (const message of consumer) {
  if (!message.headers.urgent) continue;
  console.log(message.value, JSON.stringify(message.headers));
  consumer.stop();
}
await client.close();
