import { ConfigError } from '../../config/config-error.js';
import { eachFlag, GLOBAL_FLAGS, type Permissions } from '../../protocol/records.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Passwords } from './passwords.js';

export const ROOT_ID = 0;

export interface Credentials {
  readonly username: string;
  readonly password: string;
}

const EVERYTHING: Permissions = { global: eachFlag(GLOBAL_FLAGS, true), streams: [] };

/** Gives the root user these credentials, creating it if need be. True if that replaced others. */
export function setRoot(
  catalog: Catalog,
  passwords: Passwords,
  { username: name, password }: Credentials,
  createdAt: number,
): Promise<boolean> {
  return catalog.write(async (commit) => {
    const { users } = catalog.state;
    const root = users.get(ROOT_ID);
    if (root === undefined) {
      const user = { id: ROOT_ID, name, createdAt, status: 'active', permissions: EVERYTHING } as const;
      await commit({ type: 'createUser', user: { ...user, password: await passwords.hash(password) } });
      return false;
    }
    const isRenamed = root.name !== name;
    if (isRenamed) {
      if (users.get(name) !== undefined) {
        throw new ConfigError(`The root user cannot be named ${JSON.stringify(name)}: another user is.`);
      }
      await commit({ type: 'updateUser', userId: ROOT_ID, name, status: 'active', at: createdAt });
    }
    const isSame = await passwords.matches(password, root.password);
    if (isSame && (root.password.scram || !passwords.makesScramVerifiers)) return isRenamed;
    await commit({
      type: 'setPassword',
      userId: ROOT_ID,
      password: await passwords.hash(password),
      endsLogins: !isSame,
    });
    return isRenamed || !isSame;
  });
}
