// Every subscriber gets every message that is published after it has subscribed.
import { codecs, connect } from 'galgo/client';

const client = await connect(process.env.GALGO_URL ?? 'galgo://iggy:iggy@127.0.0.1:8090');
const options = { codec: codecs.string };
const subscribers = {
  ann: await client.subscriber('/chat/lobby', options),
  bob: await client.subscriber('/chat/lobby', options),
};

const publisher = await client.publisher('/chat/lobby', options);
await Promise.all([publisher.send('hello'), publisher.send('bye')]);

for (const [name, subscriber] of Object.entries(subscribers)) {
  for await (const text of subscriber.values()) {
    console.log(`${name} hears ${text}`);
    if (text === 'bye') subscriber.stop();
  }
}
await client.close();
