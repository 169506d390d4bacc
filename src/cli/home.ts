/** What the command line remembers between runs. It holds secrets, so only its owner can read it. */
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { z } from 'zod/v3';
import { messageOf } from '../base/errors.js';
import { decodeText } from '../config/text.js';

export const DEFAULT_CONTEXT = 'default';

const optionalText = z.string().optional();
const storedToken = z.object({ address: z.string(), name: z.string(), token: z.string() });
const context = z.object({
  name: z.string(),
  tcpServerAddress: optionalText,
  username: optionalText,
  password: optionalText,
  token: optionalText,
  tokenName: optionalText,
});
const stateSchema = z
  .object({
    activeContext: z.string().default(DEFAULT_CONTEXT),
    contexts: z.array(context).default([]),
    /** Left by `galgo login`: at most one for each address. */
    logins: z.array(storedToken).default([]),
    /** Left by `galgo pat create --store-token`. */
    tokens: z.array(storedToken).default([]),
  })
  .passthrough();

export type State = z.infer<typeof stateSchema>;
export type Context = z.infer<typeof context>;

const homeDirectory = () => process.env.GALGO_HOME || join(homedir(), '.galgo');

export function readHomeFile(name: string): string | undefined {
  const path = join(homeDirectory(), name);
  return existsSync(path) ? decodeText(readFileSync(path), path) : undefined;
}

export function writeHomeFile(name: string, text: string): void {
  mkdirSync(homeDirectory(), { recursive: true, mode: 0o700 });
  const draft = join(homeDirectory(), `${name}.${process.pid}.tmp`);
  writeFileSync(draft, text, { mode: 0o600, flush: true });
  renameSync(draft, join(homeDirectory(), name));
}

export function readState(): State {
  try {
    return stateSchema.parse(JSON.parse(readHomeFile('state.json') ?? '{}'));
  } catch (error) {
    // JSON's own message would quote the file, secrets included.
    const isMalformed = error instanceof SyntaxError || error instanceof z.ZodError;
    const cause = isMalformed ? 'it is not as galgo wrote it. Mend it or delete it.' : messageOf(error);
    throw new Error(`Cannot read ${join(homeDirectory(), 'state.json')}: ${cause}`);
  }
}

export function changeState(change: (state: State) => Partial<State>): void {
  const state = readState();
  writeHomeFile('state.json', `${JSON.stringify({ ...state, ...change(state) }, null, 2)}\n`);
}
