/** The host calls themselves; see docs/application-abi.md. This file's name is their import module. */

export declare function log(
  level: i32,
  message: usize,
  messageBytes: i32,
  fields: usize,
  fieldBytes: i32,
): i32;
export declare function time_now(): i32;
export declare function time_sleep(timeoutMs: i32): i32;
export declare function handle_wait(handles: usize, handleBytes: i32, timeoutMs: i32): i32;
export declare function handle_close(handle: i32): i32;

export declare function topic_reader(
  path: usize,
  pathBytes: i32,
  name: usize,
  nameBytes: i32,
  start: i32,
): i32;
export declare function topic_keyed_reader(
  path: usize,
  pathBytes: i32,
  name: usize,
  nameBytes: i32,
  start: i32,
): i32;
export declare function topic_read(reader: i32, timeoutMs: i32): i32;
export declare function topic_commit(reader: i32): i32;
export declare function topic_writer(path: usize, pathBytes: i32): i32;
export declare function topic_write(
  writer: i32,
  partition: i32,
  key: usize,
  keyBytes: i32,
  records: usize,
  recordBytes: i32,
): i32;
export declare function topic_write_keyed(
  writer: i32,
  partition: i32,
  key: usize,
  keyBytes: i32,
  records: usize,
  recordBytes: i32,
): i32;

export declare function request_server(path: usize, pathBytes: i32): i32;
export declare function request_accept(server: i32, timeoutMs: i32): i32;
export declare function request_reply(request: i32, isFailure: i32, body: usize, bodyBytes: i32): i32;
export declare function request_client(path: usize, pathBytes: i32): i32;
export declare function request_send(client: i32, body: usize, bodyBytes: i32, timeoutMs: i32): i32;
export declare function request_result(sent: i32, timeoutMs: i32): i32;

export declare function channel_create(capacityBytes: i32, whenFull: i32): i32;
export declare function channel_share(channel: i32): i32;
export declare function channel_attach(ticket: usize, ticketBytes: i32): i32;
export declare function channel_drain(channel: i32): i32;
export declare function channel_delete(channel: i32): i32;
export declare function channel_reader(channel: i32): i32;
export declare function channel_read(reader: i32, timeoutMs: i32): i32;
export declare function channel_write(channel: i32, frame: usize, frameBytes: i32, timeoutMs: i32): i32;

export declare function process_start(spec: usize, specBytes: i32): i32;
export declare function process_stop(child: i32): i32;
export declare function process_result(child: i32, timeoutMs: i32): i32;

export declare function singleton_register(id: usize, idBytes: i32, channel: i32): i32;
export declare function singleton_lookup(id: usize, idBytes: i32): i32;
export declare function directory_insert(uri: usize, uriBytes: i32, channel: i32): i32;
export declare function directory_get(uri: usize, uriBytes: i32): i32;
export declare function directory_list(prefix: usize, prefixBytes: i32): i32;
export declare function wire(uri: usize, uriBytes: i32, schema: usize, schemaBytes: i32, role: i32): i32;

export declare function tls_server(name: usize, nameBytes: i32): i32;
export declare function tls_client(name: usize, nameBytes: i32): i32;
export declare function listener_port(listener: i32): i32;
export declare function http_bind(address: usize, addressBytes: i32, tls: i32): i32;
export declare function http_accept(listener: i32, timeoutMs: i32): i32;
export declare function http_connect(address: usize, addressBytes: i32, tls: i32): i32;
export declare function http_read(handle: i32, timeoutMs: i32): i32;
export declare function http_write(
  handle: i32,
  head: usize,
  headBytes: i32,
  body: usize,
  bodyBytes: i32,
): i32;
export declare function quic_bind(address: usize, addressBytes: i32, tls: i32): i32;
export declare function quic_accept(listener: i32, timeoutMs: i32): i32;
export declare function quic_connect(address: usize, addressBytes: i32, tls: i32): i32;
export declare function quic_read(connection: i32, timeoutMs: i32): i32;
export declare function quic_write(connection: i32, bytes: usize, byteCount: i32): i32;
export declare function quic_finish(connection: i32): i32;
