import { RawClient } from '../net/raw-client.js';
import {
  formatOf,
  id,
  name,
  RELEASES,
  readMessages,
  requestFrame,
  sendData,
  sized,
  u32,
  u64,
  zeros,
} from './frames.js';

const STRATEGIES = { offset: 1, timestamp: 2, first: 3, last: 4, next: 5 };
const CONSUMER = [1, id(0), id('s'), id('t')];

/** Sends and reads as a client of that dialect does, in partition 0 of topic `t`. */
export async function dialectClient(broker, dialect) {
  const client = await RawClient.open(broker, dialect);
  const format = formatOf(dialect);
  const ask = (command, body) => client.ask(requestFrame(dialect, command, body));
  const wait = (waitMs) => u64(waitMs * 1000);
  return {
    /** Resolves to the reply's status. */
    async send(messages, key) {
      const partitioning = key === undefined ? [2, 4, u32(0)] : [3, name(key)];
      const metadata = sized(id('s'), id('t'), partitioning, u32(messages.length));
      return (await ask({ code: 101, operation: 160 }, [metadata, sendData(format, messages)])).status;
    },

    async poll({ strategy, value = 0, count, autoCommit = false, waitMs }) {
      const request = [CONSUMER, 1, u32(0), STRATEGIES[strategy], u64(value), u32(count), Number(autoCommit)];
      const held = waitMs ? [wait(waitMs), u32(1), u32(1e6), u64(0)] : [];
      const { body } = await ask({ code: waitMs ? 106 : 100 }, [request, held]);
      const messages = readMessages(format, body.subarray(RELEASES[dialect] < 10 ? 16 : 40));
      if (body.readUInt32LE(12) !== messages.length) throw new Error("The poll's count is wrong.");
      return { currentOffset: Number(body.readBigUInt64LE(4)), messages };
    },

    async fetch({ value, count, waitMs }) {
      const target = [u32(0), STRATEGIES.offset, u64(value), u32(1e6), zeros(16)];
      const bounds = [wait(waitMs), u64(0), u32(1), u32(count), u32(1e6), 0];
      const { body } = await ask({ code: 109 }, [CONSUMER, bounds, u32(1), target]);
      return readMessages(format, body.subarray(4 + 56));
    },
  };
}
