import { listener_port, tls_client, tls_server } from './galgo_v1';
import { must, Resource, withText } from './runtime';

/** The certificates in `<work dir>/tls/<name>`. */
export class Tls extends Resource {
  static server(name: string): Tls {
    return new Tls(must(withText(tls_server, name)));
  }

  static client(name: string): Tls {
    return new Tls(must(withText(tls_client, name)));
  }
}

export class Listener extends Resource {
  get port(): i32 {
    return must(listener_port(this.handle));
  }
}
