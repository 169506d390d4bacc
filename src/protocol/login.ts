/** Logins, which carry the client's version beside its credentials. */
import { type Codec, longText, name, orEmpty, struct, u32, u64 } from './codec/codec.js';
import type { Reader } from './codec/reader.js';
import type { Writer } from './codec/writer.js';
import type { Commands } from './commands.js';
import type { Dialect } from './dialects.js';

export type LoginCommand = Commands['login' | 'loginWithToken'];

const BIND_SECRET_BYTES = 32;

export const classicLogin = struct({
  username: name,
  password: name,
  version: orEmpty(longText),
  context: orEmpty(longText),
});

/** How a registration, the login of Iggy 0.9 and later, starts. */
export const clientVersion = struct({ protocolVersion: u32, sdkName: name, sdkVersion: name });

export const registrationReply = struct({
  userId: u32,
  session: u64,
  protocolVersion: u32,
  serverVersion: name,
});

const withPassword: Codec<{ username: string; password: string; context: string }> = struct({
  username: name,
  password: name,
  context: longText,
});
const withToken = struct({ token: name, context: longText });

/** What follows `clientVersion`. No field says whether it holds a password or a token. */
export function readCredentials(reader: Reader, dialect: Dialect): LoginCommand {
  if (dialect.release >= 10) reader.skip(BIND_SECRET_BYTES);
  const startAt = reader.at;
  reader.skip(reader.u8());
  const isToken = reader.u32() === reader.remainingBytes;
  reader.at = startAt;
  if (isToken) return { kind: 'loginWithToken', token: withToken.read(reader).token };
  const { username, password } = withPassword.read(reader);
  return { kind: 'login', username, password };
}

export function writeCredentials(writer: Writer, dialect: Dialect, command: LoginCommand): void {
  if (dialect.release >= 10) writer.raw(crypto.getRandomValues(new Uint8Array(BIND_SECRET_BYTES)));
  if (command.kind === 'login') withPassword.write(writer, { ...command, context: '' });
  else withToken.write(writer, { ...command, context: '' });
}

/** In place of a token: log in as the user that the connection's client certificate names. */
export const CERTIFICATE_TOKEN = 'certificate';
