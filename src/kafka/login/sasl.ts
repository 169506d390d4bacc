import type { Client } from '../../core/clients/client.js';
import { hashToken } from '../../core/commands/logins.js';
import type { Coordinator } from '../../core/coordinator.js';
import { runCommand } from '../commands.js';
import { answering, type Handler } from '../handler.js';
import { SaslAuthenticate, SaslHandshake } from '../wire/broker-apis.js';
import { ErrorCode, refusalOf, refuse } from '../wire/errors.js';
import { NO_BYTES } from '../wire/fields.js';
import { scramExchange } from './scram.js';
import type { SaslExchange } from './session.js';

/** RFC 4616. One of the user's tokens may stand in for the password. */
function plainExchange(coordinator: Coordinator, client: Client): SaslExchange {
  return async (token) => {
    const [actAs, username, password, ...rest] = token.toString().split('\0');
    if (username === undefined || password === undefined || rest.length > 0)
      refuse('saslAuthenticationFailed', 'A PLAIN login has three parts.');
    if (actAs !== '' && actAs !== username)
      refuse('saslAuthenticationFailed', 'A user cannot act as another.');
    const isToken = coordinator.view.state.tokensByHash.get(hashToken(password))?.user.name === username;
    await runCommand(
      coordinator,
      client,
      isToken ? { kind: 'loginWithToken', token: password } : { kind: 'login', username, password },
    );
    return NO_BYTES;
  };
}

export function saslHandlers(coordinator: Coordinator): Handler[] {
  const exchanges = new Map([['PLAIN', (client: Client) => plainExchange(coordinator, client)]]);
  if (coordinator.view.config.values.kafka.scram) {
    exchanges.set('SCRAM-SHA-256', (client) => scramExchange(coordinator, client, 'sha256'));
    exchanges.set('SCRAM-SHA-512', (client) => scramExchange(coordinator, client, 'sha512'));
  }
  const mechanisms = [...exchanges.keys()];
  return [
    answering(SaslHandshake, ({ mechanism }, { session, client, version }) => {
      if (session.hasBegunSasl) refuse('illegalSaslState', 'A connection logs in once.');
      // One that asks to log in does not go on as the anonymous user if it fails.
      client.logOut();
      session.exchange = exchanges.get(mechanism)?.(client);
      if (session.exchange === undefined)
        return { errorCode: ErrorCode.unsupportedSaslMechanism, mechanisms };
      session.hasBegunSasl = true;
      session.takesBareTokens = version === 0;
      return { mechanisms };
    }),

    answering(SaslAuthenticate, async ({ token }, call) => {
      const { session, client } = call;
      if (session.exchange === undefined) refuse('illegalSaslState', 'Send SaslHandshake first.');
      try {
        return { token: await session.exchange(Buffer.from(token)) };
      } catch (error) {
        call.endsConnection = true;
        const { errorCode, errorMessage } = refusalOf(error);
        // Clients give up for good on a failed login, so they are not told that of a passing fault.
        if (errorCode === ErrorCode.requestTimedOut || errorCode === ErrorCode.storageError) return undefined;
        return refuse('saslAuthenticationFailed', errorMessage);
      } finally {
        if (client.user !== undefined || call.endsConnection) {
          session.exchange = undefined;
          session.takesBareTokens = false;
        }
      }
    }),
  ];
}
