import { ConfigError } from '../config/config-error.js';
import type { Environment } from '../config/environment.js';
import { isFields } from './json.js';

/** Hiding anything shorter would garble messages, and protect nothing. */
const MIN_SECRET_LENGTH = 4;

function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Fills in each `${NAME}`, and adds to `secrets` what it took from `env` and the passwords in URLs. */
export function withVariables(value: unknown, env: Environment, secrets: Set<string>): unknown {
  if (Array.isArray(value)) return value.map((item) => withVariables(item, env, secrets));
  if (isFields(value)) {
    return Object.fromEntries(
      Object.entries(value).map(([key, item]) => [key, withVariables(item, env, secrets)]),
    );
  }
  if (typeof value !== 'string') return value;
  const text = value.replace(/\$(\$?)\{(\w+)\}/g, (written, isEscaped: string, name: string) => {
    if (isEscaped) return written.slice(1);
    const found = env[name];
    if (typeof found !== 'string' || found === '') throw new ConfigError(`the variable ${name} is not set.`);
    secrets.add(found);
    return found;
  });
  const password = URL.canParse(text) && new URL(text).password;
  if (password) secrets.add(password).add(unescaped(password));
  return text;
}

export function redactor(secrets: readonly string[]): (text: string) => string {
  const spellings = secrets
    .flatMap((secret) => [secret, encodeURIComponent(secret), JSON.stringify(secret).slice(1, -1)])
    .filter(({ length }) => length >= MIN_SECRET_LENGTH)
    .sort((a, b) => b.length - a.length);
  return (text) => spellings.reduce((rest, secret) => rest.replaceAll(secret, '***'), text);
}
