import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { SERVER_OPTIONS, SocketChannel } from '../../dist/base/sockets/socket-channel.js';

const SHARED_KEY = { ciphers: 'PSK-AES128-GCM-SHA256', maxVersion: 'TLSv1.2' };
const psk = randomBytes(16);

test.each([true, false])(
  'TLS clients whose reads are paused again and again lose and reorder nothing, and little waits (direct: %s)',
  async (isDirect) => {
    const digests = [];
    let mostWaitingBytes = 0;
    const server = createServer({ ...SERVER_OPTIONS, ...SHARED_KEY, pskCallback: () => psk }, (socket) => {
      const channel = new SocketChannel(socket, isDirect);
      const target = Buffer.alloc(10_000);
      const hash = createHash('sha256');
      let readCount = 0;
      const resume = () => {
        mostWaitingBytes = Math.max(mostWaitingBytes, socket.readableLength);
        channel.resume();
      };
      channel.start({
        readTarget: () => target,
        received(bytes) {
          hash.update(target.subarray(0, bytes));
          if (++readCount % 13 > 1) return;
          channel.pause();
          setTimeout(resume, 1);
        },
        ended() {
          digests.push(hash.digest('hex'));
          channel.end();
        },
        closed() {},
      });
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');

    const sends = [0, 1].map(async () => {
      const bytes = randomBytes(3_000_000);
      const credentials = { pskCallback: () => ({ psk, identity: 'test' }), checkServerIdentity() {} };
      const client = connect({
        host: '127.0.0.1',
        port: server.address().port,
        ...SHARED_KEY,
        ...credentials,
      });
      await once(client.end(bytes).resume(), 'close');
      return createHash('sha256').update(bytes).digest('hex');
    });
    expect((await Promise.all(sends)).sort()).toEqual(digests.sort());
    expect(mostWaitingBytes).toBeLessThan(192 * 1024);
  },
);
