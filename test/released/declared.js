import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const MODULES = fileURLToPath(new URL('../../node_modules', import.meta.url));
const TYPE_ARGUMENTS = ['', '<any>', '<any, any>'];

function exportedNames(declarationPath) {
  const text = readFileSync(declarationPath, 'utf8');
  const listed = [...text.matchAll(/^export (?:type )?\{([^}]*)\}/gm)].flatMap(([, list]) =>
    list.split(',').flatMap((item) => item.match(/\w+(?=\s*$)/) ?? []),
  );
  const declared = [
    ...text.matchAll(/^export (?:declare |abstract )*(?:interface|type|class|const|function) (\w+)/gm),
  ];
  const passedOn = [...text.matchAll(/^export (?:type )?\* from '(.+)\.js'/gm)].flatMap(([, path]) =>
    exportedNames(join(dirname(declarationPath), `${path}.d.ts`)),
  );
  return [...listed, ...declared.map(([, name]) => name), ...passedOn];
}

/**
 * Every name that the entry points declare, with its methods, options or choices. `entries` maps a specifier to
 * its compiled file. Most of these exist only as types, so the compiler is made to spell them out.
 */
export function declaredNames(entries) {
  const subjects = entries.flatMap(([specifier, path], entry) =>
    exportedNames(path.replace(/\.js$/, '.d.ts')).map((name) => ({
      specifier,
      name,
      type: `entry${entry}.${name}`,
    })),
  );
  const source = [
    ...entries.map(([, path], entry) => `import type * as entry${entry} from ${JSON.stringify(path)};`),
    'type Members<T> = T extends string ? T : T extends Function | Date | Uint8Array | number | bigint | boolean ? never : keyof T;',
    'declare function members<T>(): { [Key in Members<T> & string]: Key }[Members<T> & string];',
    // A form that does not fit a name is an error, and spells out nothing.
    ...subjects.flatMap(({ type }, at) =>
      [...TYPE_ARGUMENTS.map((list) => type + list), `typeof ${type}`].map(
        (form, variant) => `export const subject${at}_${variant} = [members<${form}>()];`,
      ),
    ),
  ];
  const lines = subjects.map(({ specifier, name }) => `export ${specifier} ${name}`);
  for (const [, at, union] of declarationsOf(source.join('\n')).matchAll(/subject(\d+)_\d: (.*)/g)) {
    const { specifier, name } = subjects[at];
    for (const [, member] of union.matchAll(/"([^"]+)"/g))
      lines.push(`member ${specifier} ${name}.${member}`);
  }
  return lines;
}

function declarationsOf(source) {
  const directory = mkdtempSync(join(tmpdir(), 'galgo-surface-'));
  try {
    writeFileSync(join(directory, 'names.mts'), source);
    const flags =
      '--declaration --emitDeclarationOnly --noErrorTruncation --strict --skipLibCheck --types node';
    const target = ['--module', 'nodenext', '--target', 'esnext', '--typeRoots', join(MODULES, '@types')];
    const tsc = [join(MODULES, 'typescript/bin/tsc'), ...flags.split(' '), ...target, 'names.mts'];
    spawnSync(process.execPath, tsc, { cwd: directory, stdio: 'ignore' });
    return readFileSync(join(directory, 'names.d.mts'), 'utf8');
  } finally {
    rmSync(directory, { recursive: true });
  }
}
