import { messageOf } from '../base/errors.js';
import { printable } from '../base/printable.js';

/** Scripts depend on these. */
export const ExitCode = {
  failed: 1,
  usage: 2,
  unreachable: 3,
  denied: 4,
  notFound: 5,
  interrupted: 130,
} as const;

type FailureKind = keyof typeof ExitCode;

export class CliError extends Error {
  override readonly name = 'CliError';
  readonly kind: FailureKind;

  constructor(kind: FailureKind, message: string, options?: ErrorOptions) {
    super(message, options);
    this.kind = kind;
  }
}

/** By the codes of `BrokerError` and `ClientError`, which `galgo --help` should not have to load. */
const KINDS: [code: RegExp, kind: FailureKind][] = [
  [/^(connectionFailed|connectionLost|timeout)$/, 'unreachable'],
  [/^(unauthenticated|unauthorized|invalidCredentials|userInactive|invalidToken|tokenExpired)$/, 'denied'],
  [/^invalidIdentifier$/, 'usage'],
  [/NotFound$/, 'notFound'],
];

export function kindOf(error: unknown): FailureKind {
  if (error instanceof CliError) return error.kind;
  const code = String((error as { code?: unknown } | undefined)?.code);
  return KINDS.find(([pattern]) => pattern.test(code))?.[1] ?? 'failed';
}

export function reportFailure(error: unknown): void {
  process.stderr.write(`error: ${printable(messageOf(error))}\n`);
  process.exitCode = ExitCode[kindOf(error)];
}

export function warn(message: string): void {
  process.stderr.write(`warning: ${printable(message)}\n`);
}

/** The result of a `get`, which is undefined when there is no such thing. */
export function found<Value>(value: Value | undefined, what: string): Value {
  if (value === undefined) throw new CliError('notFound', `There is no ${what}.`);
  return value;
}
