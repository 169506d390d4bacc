// Galgo's storage with no broker: write, close, open again and read.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MessageLog } from 'galgo/log';

const directory = await mkdtemp(join(tmpdir(), 'galgo-example-'));

const log = await MessageLog.open(directory);
await log.write(['signed up', 'paid', 'shipped']);
await log.close();

const reopened = await MessageLog.open(directory);
console.log(`${reopened.entryCount} entries`);
for (const { offset, payload } of await reopened.readSlice(1)) console.log(`${offset}: ${payload}`);
await reopened.close();

await rm(directory, { recursive: true });
