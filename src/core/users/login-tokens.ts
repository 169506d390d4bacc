/** `galgo login` keeps a personal access token. Its name marks it as a login, which ends as others do. */
import { randomBytes } from 'node:crypto';

export const newLoginTokenName = () => `login-${randomBytes(6).toString('hex')}`;

export const isLoginTokenName = (name: string) => /^login-[\da-f]{12}$/.test(name);
