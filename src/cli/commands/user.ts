import { type Command, Option } from 'commander';
import { endsInLineBreak } from '../../core/users/line-breaks.js';
import type { Identifier, User, UserStatus } from '../../protocol/records.js';
import { choice, listModeOption, name, repeated, subcommand } from '../arguments.js';
import { CliError, found, warn } from '../failure.js';
import { asTime, type Columns, pick } from '../output.js';
import {
  formatPermissions,
  PERMISSIONS_HELP,
  type PermissionOptions,
  parseGlobalPermissions,
  parseStreamPermissions,
  permissionsFrom,
} from '../permissions.js';
import { askPassword } from '../prompts.js';
import { action, changesTo, type Session } from '../session.js';

const USER: Columns<User> = { id: 'Id', username: 'User', status: 'Status', createdAt: ['Created', asTime] };
const STATUSES = ['active', 'inactive'];
const AS_ARGUMENT = 'give it as an argument';

function addPermissionOptions(command: Command): Command {
  return command
    .option(
      '-g, --global-permissions <list>',
      'permissions on everything, with commas between',
      parseGlobalPermissions,
    )
    .option(
      '-s, --stream-permissions <id:list#topic:list>',
      'permissions on a stream and its topics; may repeat',
      repeated(parseStreamPermissions),
    )
    .addHelpText('after', PERMISSIONS_HELP);
}

async function newPassword(given: string | undefined): Promise<string> {
  if (given !== undefined) {
    if (endsInLineBreak(given))
      warn('The new password ends in a line break, which every login must send too.');
    return given;
  }
  const password = await askPassword('The new password', AS_ARGUMENT);
  if (password === (await askPassword('The new password again', AS_ARGUMENT))) return password;
  throw new CliError('failed', 'The two passwords differ.');
}

async function create(
  { call, options, output }: Session<PermissionOptions & { readonly userStatus: UserStatus }>,
  username: string,
  password: string | undefined,
): Promise<void> {
  const user = await call('createUser', {
    username,
    password: await newPassword(password),
    status: options.userStatus,
    permissions: permissionsFrom(options),
    options: new Map(),
  });
  output.done(`Created user ${user.username} with id ${user.id}.`, pick(user, USER));
}

function defineChanges(parent: Command): void {
  subcommand(parent, 'name n', 'rename a user', 'user')
    .argument('<username>', 'the new name', name)
    .action(
      action(async ({ call, output }, user: Identifier, username: string) => {
        await call('updateUser', { user, username, status: undefined, ...changesTo() });
        output.done(`Renamed user ${user} to ${username}.`);
      }),
    );

  subcommand(parent, 'status s', 'allow or stop logins by a user', 'user')
    .addArgument(choice('<status>', 'the new status', STATUSES))
    .action(
      action(async ({ call, output }, user: Identifier, status: UserStatus) => {
        await call('updateUser', { user, username: undefined, status, ...changesTo() });
        output.done(`User ${user} is now ${status}.`);
      }),
    );

  subcommand(parent, 'password pwd', "change a user's password", 'user')
    .argument('[current]', 'asked for if left out')
    .argument('[new]', 'asked for if left out')
    .action(
      action(async ({ call, output }, user: Identifier, current?: string, next?: string) => {
        const currentPassword = current ?? (await askPassword('The current password', AS_ARGUMENT));
        await call('changePassword', {
          user,
          currentPassword,
          newPassword: await newPassword(next),
        });
        output.done(`Changed the password of user ${user}.`);
      }),
    );

  subcommand(
    parent,
    'reset-password',
    "set a password without the current one, and end the user's logins",
    'user',
  )
    .argument('[new]', 'asked for if left out')
    .action(
      action(async ({ call, output }, user: Identifier, next?: string) => {
        await call('resetPassword', { user, newPassword: await newPassword(next) });
        output.done(`Reset the password of user ${user}. Its logins have ended; its tokens still work.`);
      }),
    );

  addPermissionOptions(
    subcommand(parent, 'permissions p', "replace all of a user's permissions", 'user'),
  ).action(
    action(async ({ call, confirm, options, output }: Session<PermissionOptions>, user: Identifier) => {
      const permissions = permissionsFrom(options);
      if (permissions === undefined) await confirm(`Take every permission from user ${user}?`);
      await call('updatePermissions', { user, permissions });
      output.done(`The permissions of user ${user} are now: ${formatPermissions(permissions)}`);
    }),
  );
}

export function define(parent: Command): void {
  addPermissionOptions(subcommand(parent, 'create c', 'create a user'))
    .argument('<username>', "the user's name", name)
    .argument('[password]', 'asked for if left out')
    .addOption(
      new Option('-u, --user-status <status>', 'whether the user may log in')
        .choices(STATUSES)
        .default('active'),
    )
    .action(action(create));

  subcommand(parent, 'list l', 'list the users')
    .addOption(listModeOption())
    .action(action(async ({ call, output }) => output.list(await call('getUsers', {}), USER)));

  subcommand(parent, 'get g', 'show a user and their permissions', 'user').action(
    action(async ({ call, output }, user: Identifier) => {
      const details = found(await call('getUser', { user }), `user ${user}`);
      output.details(details, { ...USER, permissions: ['Permissions', formatPermissions] });
    }),
  );

  defineChanges(parent);

  subcommand(parent, 'delete d', 'delete a user', 'user').action(
    action(async ({ call, confirm, output }, user: Identifier) => {
      await confirm(`Delete user ${user} with their tokens?`);
      await call('deleteUser', { user });
      output.done(`Deleted user ${user}.`);
    }),
  );
}
