/** For each transport, a connection that writes the bytes that it is given and reads nothing. Loopback only. */
import { once } from 'node:events';
import { request } from 'node:http';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { openQuicEndpoint } from '../../dist/base/quic-addon.js';
import { Tunnel } from '../../dist/protocol/tunnel.js';

export const HOST = '127.0.0.1';
const ignore = () => {};

export async function openSocket(port) {
  const socket = connect(port, HOST);
  await once(socket, 'connect');
  return socket.on('error', ignore);
}

function overSocket(socket, carrier = socket) {
  return {
    write: (bytes) => new Promise((resolve) => carrier.write(bytes, resolve)),
    reset: () => void (socket.destroyed || socket.resetAndDestroy()),
  };
}

async function tls(port) {
  const socket = await openSocket(port);
  const secured = connectTls({ socket, rejectUnauthorized: false });
  await once(secured, 'secureConnect');
  return overSocket(socket, secured.on('error', ignore));
}

async function websocket(port) {
  const socket = await openSocket(port);
  const key = Buffer.alloc(16).toString('base64');
  socket.write(
    `GET / HTTP/1.1\r\nhost: galgo\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${key}\r\n\r\n`,
  );
  await once(socket, 'readable');
  const pipe = overSocket(socket);
  const write = (bytes) => {
    // One binary message, with a length of 64 bits and a mask of zeros.
    const header = Buffer.alloc(14);
    header.writeUInt16BE(0x82ff);
    header.writeUInt32BE(bytes.length, 6);
    return pipe.write(Buffer.concat([header, bytes]));
  };
  return { ...pipe, write };
}

async function http(port) {
  const post = (verb, headers, body) =>
    request({ host: HOST, port, method: 'POST', path: `${Tunnel.path}/${verb}`, headers, agent: false })
      .on('error', ignore)
      .end(body);
  const [opened] = await once(post('open'), 'response');
  const headers = {
    [Tunnel.keyHeader]: opened.resume().headers[Tunnel.keyHeader],
    [Tunnel.positionHeader]: 0,
  };
  let sending;
  return {
    write(bytes) {
      sending = post('send', headers, bytes);
      return new Promise((resolve) => sending.on('finish', resolve).on('close', resolve));
    },
    reset() {
      post('close', headers).on('response', (response) => response.resume());
      sending?.destroy();
    },
  };
}

function quic(port) {
  return new Promise((resolve, reject) => {
    const endpoint = openQuicEndpoint(`${HOST}:0`, (event, id, text) => {
      if (event === 'closed') reject(new Error(text));
      if (event !== 'opened') return;
      resolve({ write: async (bytes) => endpoint.write(id, [bytes]), reset: () => endpoint.close() });
    });
    endpoint.connect(`${HOST}:${port}`, 'localhost', undefined, []);
  });
}

const tcp = async (port) => overSocket(await openSocket(port));

/** REST's is a bare socket to the HTTP port. */
export const PIPES = { tcp, tls, websocket, quic, http, rest: tcp };
