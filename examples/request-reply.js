// A service and its caller. They would usually be two programs.
import { codecs, connect } from 'galgo/client';

const client = await connect(process.env.GALGO_URL ?? 'galgo://iggy:iggy@127.0.0.1:8090');
const options = { requestCodec: codecs.json(), replyCodec: codecs.json() };

const replier = await client.replier('/maths/divide', options, ([dividend, divisor]) => {
  if (divisor === 0) throw new RangeError('Cannot divide by zero.');
  return dividend / divisor;
});

const divide = await client.requestor('/maths/divide', options);
const report = (error) => console.log(`${error.code}: ${error.message}`);
console.log(`84 / 2 = ${await divide.request([84, 2])}`);
await divide.request([1, 0]).catch(report);

await replier.close();
await divide.request([84, 2]).catch(report);
await client.close();
