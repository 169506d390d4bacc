import { messageOf } from '../base/errors.js';
import { identityAsDer } from '../base/pem.js';
import {
  openQuicEndpoint,
  type QuicEndpoint,
  type QuicListener,
  resolveForQuic,
} from '../base/quic-addon.js';
import type { Config } from '../config/config.js';
import { splitChain } from '../core/certs/chain.js';
import type { Trust, Visitor } from '../core/certs/trust.js';
import type { BufferBudget } from './buffer-budget.js';
import { ListenError, type Listener, type ListenerOptions } from './listener.js';
import { QuicChannel } from './quic-channel.js';

/** Room for handshakes, beyond the connections that the broker serves. */
const SPARE_CONNECTIONS = 256;
const IDENTITY_RETRY_MS = 5000;

export interface QuicListenerOptions extends ListenerOptions {
  readonly buffers: BufferBudget;
  readonly trust: Trust;
  readonly limits: Config['limits'];
}

export async function listenQuic(options: QuicListenerOptions): Promise<Listener> {
  const { host, trust, limits, logger, buffers, accept } = options;
  const clients = new Map<number, Visitor & { readonly channel: QuicChannel }>();
  let endpoint: QuicEndpoint;
  let isIdentityWanted = false;

  // Making a certificate is slow, so it waits for the first client.
  const setIdentity = async () => {
    if (!isIdentityWanted) return;
    const identity = identityAsDer(await trust.identity());
    endpoint.setIdentity(
      ...identity,
      trust.clientAuthorities.map(({ raw }) => raw),
    );
  };

  // The addon asks once and then waits, so a failure that may pass is tried again.
  const offerIdentity = () => {
    setIdentity().catch((error) => {
      logger.error(`QUIC cannot use the certificate: ${messageOf(error)}`);
      if (isIdentityWanted) setTimeout(offerIdentity, IDENTITY_RETRY_MS).unref();
    });
  };

  const opened = (id: number, address: string, der: Buffer | undefined) => {
    const channel = new QuicChannel(endpoint, id, address, buffers);
    const [certificate, ...intermediates] = der ? splitChain(der) : [];
    const client = {
      address,
      channel,
      certificate,
      intermediates,
      drop: () => channel.destroy(),
    };
    const admitted = trust.admit(client);
    if (!admitted) return;
    clients.set(id, client);
    accept(channel, { transport: 'quic', ...admitted });
  };

  const onEvent: QuicListener = (event, id, text, bytes) => {
    const client = clients.get(id);
    switch (event) {
      case 'data':
        return client?.channel.received(bytes as Buffer);
      case 'written':
        return client?.channel.written(Number(text));
      case 'streamEnded':
        return client?.channel.streamEnded(bytes);
      case 'opened':
        return opened(id, text, bytes);
      case 'closed':
        if (!client) return logger.debug(`A QUIC client was not let in: ${text}`);
        clients.delete(id);
        trust.left(client);
        return client.channel.closed();
      case 'identityWanted':
        isIdentityWanted = true;
        offerIdentity();
    }
  };

  try {
    endpoint = openQuicEndpoint(await resolveForQuic(host, options.port), onEvent, { lendsBytes: true });
  } catch (error) {
    const isTaken = /already in use/i.test(messageOf(error));
    throw new ListenError(
      'quic',
      options,
      isTaken ? Object.assign(error as Error, { code: 'EADDRINUSE' }) : error,
    );
  }
  const port = endpoint.listen(limits.maxConnections + SPARE_CONNECTIONS);
  trust.onReload(setIdentity);
  // Clients share the socket, so it stays until they have drained; the acceptor refuses new ones.
  return {
    address: { host, port },
    stop() {},
    close() {
      isIdentityWanted = false;
      endpoint.close();
    },
  };
}
