import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import {
  formatOf,
  id,
  join,
  loginFrame,
  name,
  RELEASES,
  requestFrame,
  sendData,
  sized,
  u32,
  u64,
} from '../support/frames.js';

const message = (payload) => ({ id: 1, origin: 1, payload: Buffer.from(payload) });

/** A socket that sends exactly the bytes it is given, to one partition of topic `t` in stream `s`. */
export class RawClient {
  partitionId = 0;
  #chunks = Buffer.alloc(0);
  #number = 0;

  static async open(broker, dialect = '0.9', { logsIn = true } = {}) {
    const client = new RawClient();
    client.dialect = dialect;
    client.socket = connect({ host: broker.host, port: broker.port, noDelay: true }).on('error', () => {});
    client.closed = new Promise((resolve) => client.socket.on('close', resolve));
    onTestFinished(() => client.socket.destroy());
    await once(client.socket, 'connect');
    if (logsIn) await client.ask(client.login());
    return client;
  }

  get #isClassic() {
    return RELEASES[this.dialect] < 9;
  }

  login = () => loginFrame(this.dialect, [name('iggy'), name('iggy')]);
  ping = () => this.#frame({ code: 1 }, []);

  send(...payloads) {
    const metadata = sized(id('s'), id('t'), 2, 4, u32(this.partitionId), u32(payloads.length));
    return this.#frame({ code: 101, operation: 160 }, [
      metadata,
      sendData(formatOf(this.dialect), payloads.map(message)),
    ]);
  }

  poll(offset, count) {
    const partition = [id('s'), id('t'), 1, u32(this.partitionId)];
    return this.#frame({ code: 100 }, [1, id(1), ...partition, 1, u64(offset), u32(count), 0]);
  }

  #frame(command, body) {
    return requestFrame(this.dialect, { ...command, number: ++this.#number }, body);
  }

  ask(frame) {
    this.socket.write(frame);
    return this.reply();
  }

  /** The next frame, or undefined once the broker has closed the socket. Nothing is read until this is called. */
  async reply() {
    const [headerBytes, sizeAt, statusAt] = this.#isClassic ? [8, 4, 0] : [256, 48, 216];
    if (!(await this.#fill(headerBytes))) return undefined;
    const frameBytes = this.#chunks.readUInt32LE(sizeAt) + (this.#isClassic ? headerBytes : 0);
    if (!(await this.#fill(frameBytes))) return undefined;
    const frame = this.#chunks.subarray(0, frameBytes);
    this.#chunks = this.#chunks.subarray(frameBytes);
    const isEviction = !this.#isClassic && frame[60] !== 8;
    return {
      status: isEviction ? 'evicted' : frame.readUInt32LE(statusAt),
      body: frame.subarray(headerBytes),
    };
  }

  async #fill(bytes) {
    const parts = [this.#chunks];
    for (let length = this.#chunks.length; length < bytes; ) {
      const chunk = this.socket.read();
      if (chunk) length += parts[parts.push(chunk) - 1].length;
      else if (this.socket.destroyed || this.socket.readableEnded) return false;
      else await Promise.race([new Promise((resolve) => this.socket.once('readable', resolve)), this.closed]);
    }
    if (parts.length > 1) this.#chunks = join(parts);
    return true;
  }
}
