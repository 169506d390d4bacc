// Two members share four partitions. Each account's payments are handled in the order they were sent.
import { codecs, connect } from 'galgo/client';

const client = await connect(process.env.GALGO_URL ?? 'galgo://iggy:iggy@127.0.0.1:8090');
const payments = { stream: 'bank', topic: 'payments', codec: codecs.json(), create: { partitionCount: 4 } };
const handled = { ann: [], bob: [], cy: [], dee: [] };
const amounts = [10, 20, 30];
let remaining = Object.keys(handled).length * amounts.length;

const members = [];
for (const name of ['first', 'second']) {
  const onAssigned = (partitionIds) => console.error(`the ${name} member gained partitions ${partitionIds}`);
  members.push(await client.consumer({ ...payments, group: 'ledger', onAssigned }));
}
const working = members.map((member) =>
  member.run(({ value }) => {
    handled[value.account].push(value.amount);
    if (--remaining === 0) for (const each of members) each.stop();
  }),
);

const producer = await client.producer(payments);
for (const amount of amounts) {
  for (const account of Object.keys(handled)) producer.write({ account, amount }, { key: account });
}
await Promise.all([producer.flush(), ...working]);

for (const [account, paid] of Object.entries(handled)) console.log(`${account} paid ${paid.join(', ')}`);
await client.close();
