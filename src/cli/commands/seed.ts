import type { Command } from 'commander';
import type { OutgoingMessage } from '../../client/index.js';
import { name, wholeNumber } from '../arguments.js';
import { counted } from '../output.js';
import { action, type Session } from '../session.js';

const BATCH_MESSAGES = 100;
const PARTITION_COUNT = 3;

/** Looks random, and is the same in every run. */
function pickFrom<Choice>(choices: readonly Choice[], index: number): Choice {
  return choices[(Math.imul(index + choices.length, 0x9e3779b1) >>> 12) % choices.length] as Choice;
}

const TOPICS: Record<string, (index: number) => OutgoingMessage> = {
  orders: (index) => ({
    payload: JSON.stringify({
      order: 1000 + index,
      item: pickFrom(['collar', 'lead', 'coat', 'bed', 'biscuits'], index),
      quantity: pickFrom([1, 1, 2, 3], index),
    }),
    headers: { 'content-type': 'application/json', region: pickFrom(['eu', 'us', 'apac'], index) },
  }),
  readings: (index) => ({
    payload: JSON.stringify({ sensor: index % 8, celsius: Math.round(200 + 50 * Math.sin(index / 40)) / 10 }),
  }),
  logs: (index) => ({
    payload: `GET ${pickFrom(['/', '/cart', '/search'], index)} ${pickFrom([200, 200, 200, 304, 404], index)}`,
  }),
};

async function seed(
  { connect, options, output }: Session<{ readonly messages: number }>,
  streamName: string,
): Promise<void> {
  const connection = await connect();
  // This fails on a name that is taken, so samples never mix with real data.
  const { id: stream } = await connection.createStream(streamName);
  for (const [topic, messageAt] of Object.entries(TOPICS)) {
    await connection.createTopic(stream, topic, { partitionCount: PARTITION_COUNT });
    await connection.createGroup(stream, topic, 'readers');
    for (let first = 0; first < options.messages; first += BATCH_MESSAGES) {
      const length = Math.min(BATCH_MESSAGES, options.messages - first);
      await connection.send(
        { stream, topic },
        Array.from({ length }, (_, index) => messageAt(first + index)),
      );
    }
  }
  const topics = Object.keys(TOPICS);
  output.done(
    `Created stream ${streamName} with ${counted(options.messages, 'message')} in each of ${topics.join(', ')}.`,
    {
      stream: streamName,
      topics,
      messageCount: options.messages * topics.length,
    },
  );
}

export function define(command: Command): void {
  command
    .argument('[name]', 'the name of the new stream', name, 'sample')
    .option('-m, --messages <count>', 'for each topic', wholeNumber(0), 1000)
    .action(action(seed));
}
