/** What the broker's features let an administrator see and do, by name, with JSON in and out. */
import type { z } from 'zod/v3';
import { BrokerError } from '../../protocol/errors.js';
import type { UserEntry } from '../catalog/state.js';
import { Right } from '../users/rights.js';
import { authorize, userOf } from './access.js';
import { concurrent, type Entries } from './entry.js';

type OperationKind = 'inspect' | 'manage';
type Run<Input> = (input: Input, user: UserEntry) => unknown;

export class Operations {
  readonly #byKind = { inspect: new Map<string, Run<unknown>>(), manage: new Map<string, Run<unknown>>() };
  readonly #grants = new Map<string, (input: string, user: UserEntry) => boolean>();

  get names(): Record<OperationKind, string[]> {
    return { inspect: [...this.#byKind.inspect.keys()], manage: [...this.#byKind.manage.keys()] };
  }

  /** `run` may return a promise. A `BrokerError` that it throws reaches the client. */
  add<Input>(
    kind: OperationKind,
    name: string,
    schema: z.ZodType<Input, z.ZodTypeDef, unknown>,
    run: Run<Input>,
  ): void {
    this.#byKind[kind].set(name, (input, user) => {
      const { data, error } = schema.safeParse(input);
      if (!error) return run(data, user);
      const problems = error.issues.slice(0, 5).map(({ path, message }) => `${path.join('.')}: ${message}`);
      throw new BrokerError('invalidFormat', `Bad input for ${name}. ${problems.join('; ')}`);
    });
  }

  /** Lets those run it too who lack the right over the whole server. `mayRun` sees only valid input. */
  grant<Input>(
    name: string,
    schema: z.ZodType<Input, z.ZodTypeDef, unknown>,
    mayRun: (input: Input, user: UserEntry) => boolean,
  ): void {
    this.#grants.set(name, (input, user) => {
      const { data, error } = schema.safeParse(parseInput(input));
      return !error && mayRun(data, user);
    });
  }

  isGranted(name: string, input: string, user: UserEntry): boolean {
    return this.#grants.get(name)?.(input, user) ?? false;
  }

  async run(kind: OperationKind, name: string, input: string, user: UserEntry): Promise<string> {
    const operations = this.#byKind[kind];
    const run = operations.get(name);
    if (run === undefined) {
      const message = `${kind} has no operation ${JSON.stringify(name)}. It has ${[...operations.keys()].join(', ')}.`;
      throw new BrokerError('resourceNotFound', message);
    }
    return JSON.stringify((await run(parseInput(input), user)) ?? null);
  }
}

function parseInput(input: string): unknown {
  try {
    return JSON.parse(input || '{}');
  } catch {
    throw new BrokerError('invalidFormat', "An operation's input must be JSON.");
  }
}

export function operationCommands(operations: Operations): Entries<OperationKind> {
  const entry = (kind: OperationKind, right: Right) => ({
    ...concurrent<OperationKind>('anyUser', ({ view, client, command }) => {
      const { name, input } = command;
      if (!operations.isGranted(name, input, userOf(client))) authorize(view.state, client, command, right);
      return operations.run(kind, name, input, userOf(client));
    }),
    accessUnseen: right,
  });
  return { inspect: entry('inspect', Right.readServers), manage: entry('manage', Right.manageServers) };
}
