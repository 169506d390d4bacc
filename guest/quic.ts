import { quic_accept, quic_bind, quic_connect, quic_finish, quic_read, quic_write } from './galgo_v1';
import { arrived, FOREVER, must, Resource, result, succeeded, withTextAnd } from './runtime';
import { Listener, Tls } from './tls';

/** Its streams come one after another: the next begins once both sides have finished the last. */
export class QuicConnection extends Resource {
  static connect(address: string, tls: Tls): QuicConnection | null {
    const handle = withTextAnd(quic_connect, address, tls.handle);
    return succeeded(handle) ? new QuicConnection(handle) : null;
  }

  /** No bytes mean that the peer has finished the stream. */
  read(timeoutMs: i32 = FOREVER): Uint8Array | null {
    return arrived(quic_read(this.handle, timeoutMs)) ? result() : null;
  }

  write(bytes: Uint8Array): bool {
    return arrived(quic_write(this.handle, bytes.dataStart, bytes.length));
  }

  finish(): void {
    must(quic_finish(this.handle));
  }
}

export class QuicServer extends Listener {
  static bind(address: string, tls: Tls): QuicServer {
    return new QuicServer(must(withTextAnd(quic_bind, address, tls.handle)));
  }

  accept(timeoutMs: i32 = FOREVER): QuicConnection | null {
    const handle = quic_accept(this.handle, timeoutMs);
    return arrived(handle) ? new QuicConnection(handle) : null;
  }
}
