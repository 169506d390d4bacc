/** Logins, users and personal access tokens. */
import { z } from 'zod';
import type { Grant } from '../../core/clients/grant.js';
import type { Commands, Token, User, UserDetails } from '../../protocol/commands.js';
import type { Exchange } from '../exchange.js';
import { options, shortText, text, u64 } from '../inputs.js';
import { changesOf, patchFields } from '../patches.js';
import { permissions, permissionsJson } from '../permission-json.js';
import { resourceOptions } from '../resource-views.js';
import { commandRoute, route } from '../route.js';
import { anyCase, clientFields, releaseOfLogin } from '../sdk-habits.js';
import type { Identity } from '../sessions.js';
import { integer, list, orNull, record, string, via } from '../views.js';

const USER = '/users/:user';
const TOKENS = '/personal-access-tokens';

const identity = record<Identity>({
  user_id: via(({ session }) => session.userId, integer),
  access_token: record<Identity>({
    token: ['token', string],
    expiry: via(({ session }) => session.expiresAtSeconds, integer),
  }),
});

const userFields = {
  id: ['id', integer],
  created_at: ['createdAt', integer],
  status: ['status', string],
  username: ['username', string],
  options: resourceOptions,
} as const;
const userDetails = record<UserDetails>({ ...userFields, permissions: ['permissions', orNull(permissions)] });

const token = record<Token>({
  name: ['name', string],
  expiry_at: via(({ expiresAt }: Token) => (expiresAt === Infinity ? undefined : expiresAt), orNull(integer)),
});

const status = anyCase(['active', 'inactive']);
const userPatch = z.looseObject({ username: text.nullish(), status: status.nullish(), ...patchFields });
const permissionsPatch = z.strictObject({
  permissions: permissionsJson,
  // Null expects a user without permissions, which is not the same as expecting nothing.
  expected_permissions: z.optional(
    permissionsJson
      .nonoptional()
      .or(z.null())
      .transform((given) => ({ permissions: given ?? undefined })),
  ),
});
const credentials = z.object({ username: shortText, password: shortText });
const tokenJson = z.object({ token: z.string() });
/** Two tabs of a browser may hold one JWT, and each renews it. */
const renewal = tokenJson.extend({ keep_old: z.boolean().default(false) });
const login = { isPublic: true, reply: identity };

async function logIn(
  exchange: Exchange,
  command: Commands['login' | 'loginWithToken'],
  release?: number,
): Promise<string> {
  const { userId } = await exchange.run(command);
  const holder = {
    userId,
    grant: exchange.client.grant as Grant,
    namespace: exchange.certificate?.namespace,
    release,
  };
  return identity.write(await exchange.api.sessions.open(holder));
}

export const userRoutes = [
  route(
    'POST /users/login',
    { summary: 'Log in', body: credentials.extend(clientFields), ...login },
    ({ body: { version, context, ...body } }, exchange) =>
      logIn(exchange, { kind: 'login', ...body }, releaseOfLogin(version, context)),
  ),
  route(
    `POST ${TOKENS}/login`,
    { summary: 'Log in with a personal access token', body: tokenJson, ...login },
    ({ body }, exchange) => logIn(exchange, { kind: 'loginWithToken', ...body }),
  ),
  route(
    'POST /users/refresh-token',
    { summary: 'Trade a JWT for a new one', body: renewal, ...login },
    async ({ body }, exchange) => {
      const { sessions } = exchange.api;
      const session = exchange.resume(body.token);
      if (!body.keep_old) await sessions.revoke(session);
      return identity.write(await sessions.open(session));
    },
  ),
  route('DELETE /users/logout', { summary: 'Revoke the JWTs of this login' }, async (_, { api, session }) => {
    if (session) await api.sessions.endLogin(session);
    return undefined;
  }),

  commandRoute('GET /users', { summary: 'List users', reply: list(record<User>(userFields)) }, () => ({
    kind: 'getUsers',
  })),
  commandRoute(
    'POST /users',
    {
      summary: 'Create a user',
      body: z.object({
        username: text,
        password: text,
        status: status.default('active'),
        permissions: permissionsJson,
        options,
      }),
      reply: userDetails,
    },
    ({ body }) => ({ kind: 'createUser', ...body }),
  ),
  commandRoute(`GET ${USER}`, { summary: 'Get a user', reply: userDetails }, ({ path }) => ({
    kind: 'getUser',
    ...path,
  })),
  commandRoute(
    `PUT ${USER}`,
    {
      summary: 'Update a user',
      body: userPatch,
    },
    ({ path, body }) => ({
      kind: 'updateUser',
      ...path,
      ...changesOf(body, userPatch, []),
      username: body.username ?? undefined,
      status: body.status ?? undefined,
    }),
  ),
  commandRoute(`DELETE ${USER}`, { summary: 'Delete a user' }, ({ path }) => ({
    kind: 'deleteUser',
    ...path,
  })),
  commandRoute(
    `PUT ${USER}/permissions`,
    { summary: "Replace a user's permissions", body: permissionsPatch },
    ({ path, body: { permissions, expected_permissions: expected } }) => ({
      kind: 'updatePermissions',
      ...path,
      permissions,
      ...(expected && { expected }),
    }),
  ),
  commandRoute(
    `PUT ${USER}/password`,
    { summary: 'Change a password', body: z.object({ current_password: shortText, new_password: text }) },
    ({ path, body }) => ({
      kind: 'changePassword',
      ...path,
      currentPassword: body.current_password,
      newPassword: body.new_password,
    }),
  ),
  commandRoute(
    `POST ${USER}/password/reset`,
    {
      summary: "Set a password without the current one, and end the user's logins",
      body: z.object({ new_password: text }),
    },
    ({ path, body }) => ({ kind: 'resetPassword', ...path, newPassword: body.new_password }),
  ),

  commandRoute(`GET ${TOKENS}`, { summary: 'List your personal access tokens', reply: list(token) }, () => ({
    kind: 'getTokens',
  })),
  commandRoute(
    `POST ${TOKENS}`,
    {
      summary: 'Create a personal access token',
      body: z.object({ name: text, expiry: u64.nullish() }),
      reply: record<string>({ token: string }),
    },
    ({ body }) => ({ kind: 'createToken', name: body.name, expiry: body.expiry ?? 0 }),
  ),
  commandRoute(`DELETE ${TOKENS}/:name`, { summary: 'Delete a personal access token' }, ({ path }) => ({
    kind: 'deleteToken',
    ...path,
  })),
];
