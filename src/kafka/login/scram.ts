/** RFC 5802, without channel binding, as Kafka has it. */
import { createHash, createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Client } from '../../core/clients/client.js';
import type { Coordinator } from '../../core/coordinator.js';
import { ROOT_ID } from '../../core/users/root.js';
import {
  SCRAM_ITERATIONS,
  SCRAM_SALT_BYTES,
  type ScramHash,
  type ScramKeys,
} from '../../core/users/scram-verifiers.js';
import { refuse } from '../wire/errors.js';
import type { SaslExchange } from './session.js';

const CLIENT_FIRST = /^([ny],(?:a=([^,]+))?,)(n=([^,]+),r=([\x21-\x2b\x2d-\x7e]+)(?:,.*)?)$/s;
const CLIENT_FINAL = /^(c=([^,]+),r=([^,]+)(?:,.*)?),p=([^,]+)$/s;
const REFUSAL =
  "The username or password is wrong, or the user is inactive. SCRAM also needs the password to have been set while Kafka's listener was on: set it again, or use PLAIN.";

function malformed(): never {
  return refuse('saslAuthenticationFailed', 'A SCRAM message is malformed.');
}

function proves(hash: ScramHash, { storedKey }: ScramKeys, transcript: string, proof: Buffer): boolean {
  const stored = Buffer.from(storedKey, 'base64');
  const signature = createHmac(hash, stored).update(transcript).digest();
  const clientKey = proof.map((byte, at) => byte ^ (signature[at] ?? 0));
  return timingSafeEqual(createHash(hash).update(clientKey).digest(), stored);
}

export function scramExchange(
  { view, authenticator }: Coordinator,
  client: Client,
  hash: ScramHash,
): SaslExchange {
  let finish: SaslExchange | undefined;

  /** The same on every node and at every try, as a real one is, so that names cannot be probed. */
  const decoySalt = (username: string) =>
    createHmac('sha256', view.state.users.get(ROOT_ID)?.password.key ?? '')
      .update(username)
      .digest()
      .toString('base64', 0, SCRAM_SALT_BYTES);

  return async (first) => {
    if (finish) return finish(first);
    const [, header = '', actAs, firstBare, escaped = '', clientNonce] =
      CLIENT_FIRST.exec(first.toString()) ?? malformed();
    if (actAs !== undefined && actAs !== escaped)
      refuse('saslAuthenticationFailed', 'A user cannot act as another.');
    const username = escaped.replace(/=2C|=3D/g, (code) => (code === '=2C' ? ',' : '='));
    const verifiers = view.state.users.get(username)?.password.scram;
    const nonce = `${clientNonce}${randomBytes(18).toString('hex')}`;
    const challenge = `r=${nonce},s=${verifiers?.salt ?? decoySalt(username)},i=${verifiers?.iterations ?? SCRAM_ITERATIONS}`;

    finish = async (final) => {
      const [, finalBare, binding, echoed, proof = ''] = CLIENT_FINAL.exec(final.toString()) ?? malformed();
      // librdkafka before 2.6.1 puts its own nonce in front once more.
      const isFresh = echoed === nonce || echoed === `${clientNonce}${nonce}`;
      if (!isFresh || binding !== Buffer.from(header).toString('base64')) malformed();
      const transcript = `${firstBare},${challenge},${finalBare}`;
      const isProven = await authenticator.throttle.attempt(`${client.host} ${username}`, async () => {
        if (client.isClosed) refuse('saslAuthenticationFailed', 'The connection has closed.');
        return (
          verifiers !== undefined && proves(hash, verifiers[hash], transcript, Buffer.from(proof, 'base64'))
        );
      });
      // The user may have been changed or deleted since the first message.
      const user = view.state.users.get(username);
      if (
        !isProven ||
        !verifiers ||
        user?.status !== 'active' ||
        user.password.scram?.salt !== verifiers.salt ||
        client.isClosed
      ) {
        const lacksVerifiers = user && user.password.scram === undefined;
        view.logger.warn(
          { address: client.peer.address, userId: user?.id, lacksVerifiers },
          'Refused a login.',
        );
        refuse('saslAuthenticationFailed', REFUSAL);
      }
      client.logIn(user, {});
      const serverKey = Buffer.from(verifiers[hash].serverKey, 'base64');
      return Buffer.from(`v=${createHmac(hash, serverKey).update(transcript).digest('base64')}`);
    };
    return Buffer.from(challenge);
  };
}
