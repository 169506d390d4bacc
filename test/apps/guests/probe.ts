// Each entrypoint either aborts on what it finds wrong, or logs what it saw.
import {
  Channel,
  Child,
  decode,
  directory,
  Ending,
  encode,
  HttpClient,
  HttpServer,
  idOf,
  lastError,
  lastStatus,
  log,
  monotonicNanoseconds,
  now,
  QuicConnection,
  QuicServer,
  Request,
  Requestor,
  singleton,
  sleep,
  Tls,
  TopicReader,
  TopicWriter,
  WhenFull,
  waitForAny,
  wire,
} from 'galgo/guest';
import * as raw from 'galgo/guest/galgo_v1';
import { withTextAnd } from 'galgo/guest/runtime';

const CHANNELS = ['channel-lifecycle', 'channel-read', 'channel-write'];

function textOf(bytes: Uint8Array | null): string {
  return bytes ? decode(bytes) : `${lastStatus()} ${lastError()}`;
}

function child(entrypoint: string, capabilities: string[], args: string[] = []): Child {
  const started = Child.start('probe.wasm', entrypoint, capabilities, args);
  if (!started) throw new Error(lastError());
  return started;
}

export function typed(
  a: i8,
  b: u16,
  c: u32,
  d: i64,
  e: u64,
  f: f32,
  g: f64,
  text: string,
  bytes: Uint8Array,
): i32 {
  log.warn(`${a} ${b} ${c} ${d} ${e} ${f} ${g} ${text} ${bytes.join('.')}`, ['level', 'forged']);
  return 7;
}

export function idle(): void {
  sleep(-1);
}

export function sulk(): void {
  log.info('Sulking');
  sleep(-1);
  throw new Error('Not now');
}

export function clock(): void {
  const before = monotonicNanoseconds();
  sleep(20);
  assert(monotonicNanoseconds() - before >= 20_000_000);
  log.info(now().toString());
}

export function spin(): void {
  for (;;) now();
}

export function grow(): void {
  const kept: ArrayBuffer[] = [];
  for (;;) kept.push(new ArrayBuffer(1 << 20));
}

export function chatter(): void {
  while (sleep(0)) log.debug('x'.repeat(4000));
}

function fill(what: string, open: () => i32): void {
  const handles: i32[] = [];
  for (let handle = open(); handle > 0; handle = open()) handles.push(handle);
  log.info(`${handles.length} ${what}`);
  while (handles.length > 0) raw.handle_close(handles.pop());
}

export function hoard(): void {
  fill('large', () => raw.channel_create(4 << 20, 0));
  fill('small', () => raw.channel_create(64, 0));
  fill('listeners', () => withTextAnd(raw.http_bind, '127.0.0.1:0', 0));
}

export function breed(): void {
  while (Child.start('probe.wasm', 'idle', ['time'])) {}
  log.info(lastError());
}

export function spawn(entrypoint: string, capability: string): void {
  const exit = child(entrypoint, [capability]).wait();
  if (exit) log.info(`${exit.ending} ${exit.code} ${exit.reason}`);
}

export function forge(handle: i32): void {
  log.info(`${raw.channel_write(handle, 0, 0, 0)} ${raw.channel_share(handle)} ${raw.handle_close(handle)}`);
  const own = Channel.create();
  log.info(`${raw.topic_read(own.handle, 0)} ${raw.channel_write(own.handle, 0xffff_fff0, 64, 0)}`);
  own.close();
  Channel.create();
  log.info(`${raw.channel_share(own.handle)} ${Channel.attach(idOf('guess')) ? 'attached' : lastError()}`);
}

export function count(channel: Channel, writer: u8, total: u32): void {
  for (let index: u32 = 0; index < total; index++) {
    const frame = new Uint8Array(5 + (index % 23)).fill(writer);
    store<u32>(frame.dataStart, index, 1);
    assert(channel.write(frame));
  }
}

/** Two writers and two readers on a ring that holds only a few frames. */
export function race(total: u32): void {
  const channel = Channel.create(256);
  const readers = [channel.reader(), channel.reader()];
  for (let writer = 0; writer < 2; writer++)
    child('count', CHANNELS, [`resource:${channel.handle}`, `${writer}`, `${total}`]);
  const next = new Uint32Array(4);
  for (let left = 4 * total; left > 0; left--) {
    const ready = waitForAny([readers[0], readers[1]]);
    const frame = readers[ready].read(0) as Uint8Array;
    const index = next[2 * ready + frame[0]]++;
    assert(load<u32>(frame.dataStart, 1) === index && frame.length === 5 + (index % 23));
    assert(frame.length === 5 || frame[frame.length - 1] === frame[0]);
  }
  log.info(next.join(' '));
}

export function listen(channel: Channel): void {
  channel.reader();
  channel.write(encode('here'));
  sleep(-1);
}

export function lifecycle(): void {
  const frame = new Uint8Array(28);
  const dropping = Channel.create(64, WhenFull.drop);
  log.info(`drop ${dropping.write(frame)} ${dropping.write(frame)} ${dropping.write(frame)} ${lastStatus()}`);
  const parking = Channel.create(64);
  log.info(
    `park ${parking.write(frame)} ${parking.write(frame)} ${parking.write(frame, 10)} ${lastStatus()}`,
  );

  const first = Channel.create();
  const second = Channel.attach(first.share()) as Channel;
  first.write(encode('kept'));
  first.detach();
  second.drain();
  const reader = second.reader();
  log.info(`drain ${second.write(frame)} ${textOf(reader.read())} ${textOf(reader.read())}`);
  dropping.delete();
  log.info(`delete ${textOf(dropping.reader().read())}`);

  const shared = Channel.create(64);
  const own = shared.reader();
  const stalled = child('listen', CHANNELS.concat(['time']), [`resource:${shared.handle}`]);
  own.read();
  while (shared.write(frame, 0)) own.read();
  stalled.stop();
  const exit = stalled.wait();
  log.info(`freed ${shared.write(frame, 0)} ${exit !== null && exit.ending === Ending.stopped}`);
}

export function offer(): void {
  const channel = Channel.create();
  singleton.register(idOf('offer'), channel);
  const ticket = channel.share();
  let hex = '';
  for (let index = 0; index < 16; index++) hex += ticket[index].toString(16).padStart(2, '0');
  log.info(hex, ['handle', channel.handle.toString()]);
  log.info(textOf(channel.reader().read()).length.toString());
}

export function find(): i32 {
  return singleton.lookup(idOf('offer')) ? 0 : 1;
}

export function names(): void {
  const channel = Channel.create();
  const entry = directory.insert('app://shop/orders:in', channel);
  directory.insert('app://shopping', channel);
  log.info(`${directory.insert('app://shopping', channel) ? 'twice' : lastError()}`);
  const schema = idOf('v1');
  const early = wire.subscriber('app://shop/news', schema);
  const publisher = wire.publisher('app://shop/news', schema);
  const late = wire.subscriber('app://shop/news', schema);
  publisher.write(encode('sale'));
  log.info(`${textOf(early.read())} ${textOf(late.read())} ${directory.list('app://shop').join(' ')}`);
  (directory.get('app://shop/orders:in') as Channel).write(encode('tea'));
  if (entry) entry.close();
  log.info(`${textOf(channel.reader().read())} ${directory.list('app://shop').join(' ')}`);

  const client = wire.client('app://sum', schema);
  log.info(textOf(client.request(encode('early'))));
  const servers = [wire.server('app://sum', schema), wire.server('app://sum', schema)];
  const sent = [client.send(encode('a')), client.send(encode('b'))];
  for (let index = 0; index < 2; index++) {
    const request = servers[index].accept() as Request;
    request.reply(encode(`${decode(request.payload)}${index}`));
  }
  log.info(`${textOf(sent[0].take())} ${textOf(sent[1].take())} ${textOf(client.request(encode('c'), 10))}`);
  wire.subscriber('app://shop/news', idOf('v2'));
}

export function ask(path: string, text: string): void {
  log.info(textOf(Requestor.open(path).request(encode(text))));
}

export function put(path: string): void {
  const writer = TopicWriter.open(path);
  writer.add(encode('put'));
  writer.flush();
}

export function peek(path: string): void {
  const batch = TopicReader.open(path).read();
  if (!batch) return;
  while (batch.next()) log.info(`${batch.partition} ${batch.offset} ${decode(batch.payload)}`);
}

export function serveHttps(): void {
  const server = HttpServer.bind('127.0.0.1:0', Tls.server('site'));
  log.info(server.port.toString());
  for (let request = server.accept(); request; request = server.accept()) {
    request.respond(201, request.body, [
      'x-seen',
      `${request.method} ${request.target} ${request.header('X-Note') as string}`,
    ]);
  }
}

export function fetchHttps(address: string, tls: string): void {
  const response = HttpClient.connect(address, Tls.client(tls)).request('PUT', '/a?b', encode('body'), [
    'x-note',
    'hi',
  ]);
  log.info(
    response
      ? `${response.status} ${response.header('x-seen') as string} ${decode(response.body)}`
      : 'refused',
  );
}

export function serveQuic(): void {
  const server = QuicServer.bind('127.0.0.1:0', Tls.server('site'));
  log.info(server.port.toString());
  for (let peer = server.accept(); peer; peer = server.accept()) {
    for (let bytes = peer.read(); bytes; bytes = peer.read()) {
      if (bytes.length === 0) peer.finish();
      else peer.write(encode(decode(bytes).toUpperCase()));
    }
    peer.close();
  }
}

export function fetchQuic(address: string, tls: string): void {
  const peer = QuicConnection.connect(address, Tls.client(tls));
  let heard = '';
  for (let stream = 0; peer && stream < 2 && peer.write(encode(`stream ${stream};`)); stream++) {
    peer.finish();
    for (let bytes = peer.read(); bytes && bytes.length > 0; bytes = peer.read()) heard += decode(bytes);
  }
  log.info(heard === '' ? 'refused' : heard);
}

/** The counts lie on both sides of the step in which a server hears of its writes. */
export function measureQuic(address: string, tls: string): void {
  const peer = QuicConnection.connect(address, Tls.client(tls)) as QuicConnection;
  const counts = [131_071, 1, 300_000];
  for (let stream = 0; stream < counts.length; stream++) {
    peer.write(new Uint8Array(0));
    peer.write(new Uint8Array(counts[stream]));
    peer.finish();
    let heardBytes = 0;
    for (let bytes = peer.read(); bytes && bytes.length > 0; bytes = peer.read()) heardBytes += bytes.length;
    log.info(heardBytes.toString());
  }
}

export function logText(text: string): void {
  log.info(text);
  log.info('Got', ['text', text, 'from', 'outside']);
}
