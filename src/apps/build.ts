/** Compiles an application's AssemblyScript. The compiler is the project's, since it is too large to ship. */
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { GiB } from '../config/quantities.js';
import { decodeText } from '../config/text.js';
import type { ArgumentType } from './arguments.js';
import { capMemory, customSection, ENTRYPOINTS_SECTION, readFacts } from './wasm-binary.js';

export const GUEST_LIBRARY = fileURLToPath(new URL('../../guest', import.meta.url));
const ENTRY = 'galgo-entry';

/** The little of the compiler that is used here. */
interface Compiler {
  main(args: string[], io: object): Promise<{ error: Error | null; stderr: object }>;
}
interface TypeNode {
  readonly range: object;
}
interface Statement {
  readonly kind: number;
  readonly flags: number;
  readonly name: { readonly text: string };
  readonly signature: { readonly parameters: readonly { type: TypeNode }[]; readonly returnType: TypeNode };
}
interface Syntax {
  Parser: new () => {
    parseFile(text: string, path: string, isEntry: boolean): void;
    sources: { statements: Statement[] }[];
  };
  NodeKind: { FunctionDeclaration: number };
  CommonFlags: { Export: number };
}

export class BuildError extends Error {
  /** The compiler's own report. */
  readonly diagnostics: string;

  constructor(message: string, diagnostics = '') {
    super(message);
    this.diagnostics = diagnostics;
  }
}

async function loadCompiler(folder: string): Promise<[Compiler, Syntax]> {
  for (const from of [join(folder, 'package.json'), import.meta.url]) {
    const places = createRequire(from).resolve.paths('assemblyscript') ?? [];
    const home = places
      .map((place) => join(place, 'assemblyscript', 'dist'))
      .find((dist) => existsSync(dist));
    if (home === undefined) continue;
    const load = (file: string) => import(pathToFileURL(join(home, file)).href);
    return Promise.all([load('asc.js'), load('assemblyscript.js')]);
  }
  throw new BuildError(
    `The AssemblyScript compiler is not installed. In ${folder}, run: npm install --save-dev assemblyscript`,
  );
}

const NUMBERS = ['i8', 'u8', 'i16', 'u16', 'i32', 'u32', 'i64', 'u64', 'f32', 'f64'] as const;

/** By the type in the source: ours, the wrapper's parameters, and the value that it passes on. */
const PARAMETERS = new Map<string, (name: string) => [ArgumentType, string, string]>([
  ...NUMBERS.map(
    (type) =>
      [type, (name: string): [ArgumentType, string, string] => [type, `${name}: ${type}`, name]] as const,
  ),
  ['number', (name) => ['f64', `${name}: f64`, name]],
  [
    'string',
    (name) => [
      'utf8',
      `${name}: usize, ${name}Bytes: i32`,
      `String.UTF8.decodeUnsafe(${name}, ${name}Bytes)`,
    ],
  ],
  ['Uint8Array', (name) => ['bytes', `${name}: usize, ${name}Bytes: i32`, `bytesAt(${name}, ${name}Bytes)`]],
  ['Channel', (name) => ['resource', `${name}: i32`, `new Channel(${name})`]],
]);

const PREAMBLE = `import { Channel } from 'galgo/guest';
import { noteAbort } from 'galgo/guest/runtime';
export { galgo_alloc, galgo_failure } from 'galgo/guest/runtime';
function onAbort(message: string | null, file: string | null, line: u32, column: u32): void {
  noteAbort(message, file, line);
  unreachable();
}
function bytesAt(at: usize, length: i32): Uint8Array {
  const bytes = new Uint8Array(length);
  memory.copy(bytes.dataStart, at, length);
  return bytes;
}`;

/** Every exported function becomes an entrypoint, through a wrapper that takes the ABI's plain numbers. */
function wrap({ Parser, NodeKind, CommonFlags }: Syntax, source: string, file: string) {
  const parser = new Parser();
  parser.parseFile(source, file, true);
  const declared: Record<string, ArgumentType[]> = {};
  const lines = [`import * as app from ${JSON.stringify(`./${file.replace(/\.ts$/, '')}`)};`, PREAMBLE];
  for (const { kind, flags, name, signature } of parser.sources[0]?.statements ?? []) {
    if (kind !== NodeKind.FunctionDeclaration || (flags & CommonFlags.Export) === 0) continue;
    const parameters = signature.parameters.map(({ type }, index) => {
      const describe = PARAMETERS.get(String(type.range));
      if (describe) return describe(`a${index}`);
      const known = [...PARAMETERS.keys()].join(', ');
      throw new BuildError(
        `Parameter ${index + 1} of ${name.text} is of the type "${type.range}". An entrypoint takes ${known}.`,
      );
    });
    const returns = String(signature.returnType.range);
    if (returns !== 'void' && returns !== 'i32')
      throw new BuildError(
        `The entrypoint ${name.text} must be declared to return void or i32, as in ${name.text}(): void.`,
      );
    declared[name.text] = parameters.map(([type]) => type);
    const call = `app.${name.text}(${parameters.map(([, , value]) => value).join(', ')})`;
    const head = `export function ${name.text}(${parameters.map(([, words]) => words).join(', ')}): ${returns}`;
    lines.push(`${head} { ${returns === 'void' ? '' : 'return '}${call}; }`);
  }
  return { entry: lines.join('\n'), declared };
}

function readSource(path: string): string | null {
  return statSync(path, { throwIfNoEntry: false })?.isFile() ? decodeText(readFileSync(path), path) : null;
}

export async function buildApp(path: string, { optimize = true } = {}): Promise<Buffer<ArrayBuffer>> {
  const folder = dirname(resolve(path));
  const source = path.endsWith('.ts') ? readSource(path) : null;
  if (source === null)
    throw new BuildError(`There is no AssemblyScript file ${path}. Start one with: galgo app new`);
  const [compiler, syntax] = await loadCompiler(folder);
  const { entry, declared } = wrap(syntax, source, basename(path));
  let binary: Uint8Array | undefined;
  const flags = `--outFile app.wasm --enable simd --exportStart _initialize --use abort=${ENTRY}/onAbort --noColors${optimize ? ' -O3' : ''}`;
  const { error, stderr } = await compiler.main([`${ENTRY}.ts`, '--baseDir', folder, ...flags.split(' ')], {
    readFile(name: string, baseDirectory: string) {
      if (name === `${ENTRY}.ts`) return entry;
      // The library is this release's own, wherever the project lies.
      const inLibrary = /node_modules[/\\]galgo[/\\]guest[/\\](.+)$/.exec(name)?.[1];
      return readSource(inLibrary ? join(GUEST_LIBRARY, inLibrary) : resolve(baseDirectory, name));
    },
    writeFile(_name: string, contents: Uint8Array) {
      binary = contents;
    },
  });
  if (error || binary === undefined)
    throw new BuildError(`${path} did not compile.`, String(stderr) || error?.message);
  if (Object.keys(declared).length === 0)
    throw new BuildError(`${path} exports no function, so it has no entrypoint.`);
  const module = Buffer.concat([binary, customSection(ENTRYPOINTS_SECTION, JSON.stringify(declared))]);
  readFacts(capMemory(module, GiB));
  return module;
}
