import { handle_close, http_accept, http_bind, http_connect, http_read, http_write } from './galgo_v1';
import {
  arrived,
  decode,
  encodeFields,
  FOREVER,
  must,
  Resource,
  result,
  succeeded,
  withTextAnd,
} from './runtime';
import { Listener, Tls } from './tls';

class HttpMessage {
  readonly body: Uint8Array;
  /** The first pair, and then the headers. */
  protected readonly head: string[];

  constructor(bytes: Uint8Array) {
    const bodyAt = 4 + load<i32>(bytes.dataStart);
    this.body = bytes.subarray(bodyAt);
    this.head = decode(bytes.subarray(4, bodyAt - 1)).split('\0');
  }

  /** Names and values in turn. */
  get headers(): string[] {
    return this.head.slice(2);
  }

  /** The first of that name, in any letter case. */
  header(name: string): string | null {
    for (let index = 2; index < this.head.length; index += 2) {
      if (this.head[index].toLowerCase() === name.toLowerCase()) return this.head[index + 1];
    }
    return null;
  }
}

function write(handle: i32, first: string[], headers: string[], body: Uint8Array): bool {
  const head = encodeFields(first.concat(headers));
  return succeeded(http_write(handle, head.dataStart, head.length, body.dataStart, body.length));
}

export class HttpRequest extends HttpMessage {
  constructor(
    private readonly handle: i32,
    bytes: Uint8Array,
  ) {
    super(bytes);
  }

  get method(): string {
    return this.head[0];
  }

  /** The path and the query. */
  get target(): string {
    return this.head[1];
  }

  /** `headers` are names and values in turn. False if it came too late, or was too large. */
  respond(status: i32, body: Uint8Array, headers: string[] = []): bool {
    const isWritten = write(this.handle, [status.toString(), ''], headers, body);
    handle_close(this.handle);
    return isWritten;
  }
}

export class HttpResponse extends HttpMessage {
  get status(): i32 {
    return i32.parse(this.head[0]);
  }
}

export class HttpServer extends Listener {
  static bind(address: string, tls: Tls | null = null): HttpServer {
    return new HttpServer(must(withTextAnd(http_bind, address, tls ? tls.handle : 0)));
  }

  accept(timeoutMs: i32 = FOREVER): HttpRequest | null {
    const handle = http_accept(this.handle, timeoutMs);
    if (!arrived(handle) || !arrived(http_read(handle, FOREVER))) return null;
    return new HttpRequest(handle, result());
  }
}

export class HttpClient extends Resource {
  static connect(address: string, tls: Tls | null = null): HttpClient {
    return new HttpClient(must(withTextAnd(http_connect, address, tls ? tls.handle : 0)));
  }

  /** Does not wait. Each must be followed by `receive`. */
  send(method: string, target: string, body: Uint8Array = new Uint8Array(0), headers: string[] = []): bool {
    return write(this.handle, [method, target], headers, body);
  }

  receive(timeoutMs: i32 = FOREVER): HttpResponse | null {
    return succeeded(http_read(this.handle, timeoutMs)) ? new HttpResponse(result()) : null;
  }

  request(
    method: string,
    target: string,
    body: Uint8Array = new Uint8Array(0),
    headers: string[] = [],
  ): HttpResponse | null {
    return this.send(method, target, body, headers) ? this.receive() : null;
  }
}
