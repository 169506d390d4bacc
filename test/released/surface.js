// Lists what a build offers to programs, a line for each. For a release: node test/released/surface.js <its folder>
import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { declaredNames } from './declared.js';

function commandLines(command, parents, isBrief) {
  const path = parents.map((parent) => parent.name());
  const inherited = parents.flatMap(({ options }) => options.map(({ flags }) => flags));
  return [
    ...[command.name(), ...command.aliases()].map((name) => `command ${[...path, name].join(' ')}`),
    ...command.options
      .filter(({ flags }) => !(isBrief && inherited.includes(flags)))
      .flatMap(({ short, long, envVar }) => [short, long, envVar])
      .flatMap((flag) => (flag ? `flag ${[...path, command.name(), flag].join(' ')}` : [])),
    ...command.commands.flatMap((child) => commandLines(child, [...parents, command], isBrief)),
  ];
}

async function commandLine({ createProgram, loadCommand }, isBrief) {
  const program = createProgram();
  for (const command of program.commands) await loadCommand(command);
  return commandLines(program, [], isBrief);
}

async function servedBy({ startBroker }, { connect }) {
  const broker = await startBroker({ http: { enabled: true, address: '127.0.0.1:0' }, log() {} });
  try {
    const client = await connect(broker.url);
    const operations = await client.inspect('system.operations');
    const options = await client.describeOptions('topic');
    await client.close();
    return [
      ...Object.entries(operations).flatMap(([kind, names]) =>
        names.map((name) => `operation ${kind} ${name}`),
      ),
      ...options.map(({ key }) => `topic-option ${key}`),
    ];
  } finally {
    await broker.close();
  }
}

/** `isBrief` leaves out the flags that a command only repeats from its parents, which would be most of the list. */
export async function surfaceOf(root, isBrief = false) {
  const load = (path) => import(pathToFileURL(join(root, path)).href);
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const entries = Object.entries(manifest.exports)
    .filter(([, target]) => typeof target === 'string')
    .map(([subpath, target]) => [`galgo${subpath.slice(1)}`, join(root, target)]);
  const lines = [
    ...Object.keys(manifest.bin).map((name) => `bin ${name}`),
    ...Object.keys(manifest.exports).map((subpath) => `entry galgo${subpath.slice(1)}`),
    ...declaredNames(entries),
    ...(await commandLine(await load('dist/cli/program.js'), isBrief)),
    ...(await servedBy(await load('dist/index.js'), await load('dist/client/index.js'))),
  ];
  for (const [specifier, path] of entries) {
    for (const name of Object.keys(await import(pathToFileURL(path).href)))
      lines.push(`value ${specifier} ${name}`);
  }
  for (const { name, variable, iggyVariables } of (await load('dist/config/settings.js')).ALL_SETTINGS) {
    lines.push(`setting ${name}`, ...[variable, ...iggyVariables].map((each) => `variable ${each}`));
  }
  for (const { method, path } of (await load('dist/http/routes/table.js')).routes) {
    lines.push(`route ${method} ${path.replace(/:\w+/g, ':')}`);
  }
  const { layoutsOf } = await load('dist/protocol/command-layouts.js');
  for (const [name, dialect] of Object.entries((await load('dist/protocol/dialects.js')).Dialects)) {
    for (const code of layoutsOf(dialect).byCode.keys()) lines.push(`wire ${name} ${code}`);
  }
  for (const [name, { parameters }] of Object.entries((await load('dist/apps/abi.js')).HOST_CALLS)) {
    lines.push(`host-call ${name}(${parameters.join()})`);
  }
  return [...new Set(lines)].sort();
}

/** Lines that differ only in their last word share a row, which keeps the file short. */
function packed(lines) {
  const rows = new Map();
  for (const line of lines) {
    const [, head, last] = /^(member .*\.|.* )(.+)$/.exec(line);
    rows.set(head, [...(rows.get(head) ?? []), last]);
  }
  return [...rows].map(([head, lasts]) => `${head}{ ${lasts.join(' ')} }`).join('\n');
}

export function unpacked(text) {
  return [...text.matchAll(/^(.*?)\{ (.*) \}/gm)].flatMap(([, head, lasts]) =>
    lasts.split(' ').map((last) => head + last),
  );
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  console.log(packed(await surfaceOf(resolve(process.argv[2] ?? '.'), true)));
}
