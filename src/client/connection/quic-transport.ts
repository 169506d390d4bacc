import { rootCertificates } from 'node:tls';
import { derBlocks, identityAsDer } from '../../base/pem.js';
import {
  openQuicEndpoint,
  type QuicEndpoint,
  type QuicListener,
  resolveForQuic,
} from '../../base/quic-addon.js';
import type { TlsSettings } from './tls.js';
import { deliver, type OpenTransport } from './transport.js';

function authoritiesOf({ verify, authorities }: TlsSettings): Buffer[] | undefined {
  if (!verify) return undefined;
  return authorities?.map(({ raw }) => raw) ?? derBlocks(rootCertificates.join('\n'), 'CERTIFICATE');
}

/** All requests share one stream, which keeps them in order. */
export function quicTransport(tls: TlsSettings): OpenTransport {
  return (host, port, sink) => {
    const unwritten: (() => void)[] = [];
    let endpoint: QuicEndpoint | undefined;
    let connectionId = 0;
    let isClosed = false;
    const close = (error?: Error) => {
      if (isClosed) return;
      isClosed = true;
      endpoint?.close();
      sink.closed(error);
    };
    const onEvent: QuicListener = (event, id, text, bytes) => {
      if (isClosed) return;
      switch (event) {
        case 'data':
          endpoint?.consumed(id);
          return deliver(sink, bytes as Buffer, () => isClosed);
        case 'written':
          return unwritten.shift()?.();
        case 'opened':
          connectionId = id;
          return sink.opened();
        default:
          return close(text ? new Error(text) : undefined);
      }
    };
    const open = async () => {
      const address = await resolveForQuic(host, port);
      if (isClosed) return;
      const [chain, key] = tls.identity ? identityAsDer(tls.identity) : [[]];
      endpoint = openQuicEndpoint(address.startsWith('[') ? '[::]:0' : '0.0.0.0:0', onEvent);
      endpoint.connect(address, tls.serverName ?? host, authoritiesOf(tls), chain, key);
    };
    open().catch(close);
    return {
      write(chunks, done) {
        unwritten.push(done);
        endpoint?.write(connectionId, chunks);
      },
      close,
    };
  };
}
