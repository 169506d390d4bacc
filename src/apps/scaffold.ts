import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GUEST_LIBRARY } from './build.js';

export const MAIN_FILE = 'app.ts';

const MAIN = `import { log } from 'galgo/guest';

// Every exported function is an entrypoint. This one needs the capability "log".
export function start(name: string): void {
  log.info(\`Hello, \${name}\`);
}
`;

const json = (value: object) => `${JSON.stringify(value, null, 2)}\n`;

/** Returns the files that it wrote. */
export function scaffold(folder: string): string[] {
  if (existsSync(folder) && readdirSync(folder).length > 0) {
    throw new Error(`${folder} is not empty, and nothing is overwritten. Choose another folder.`);
  }
  const files = {
    [MAIN_FILE]: MAIN,
    'package.json': json({ private: true, devDependencies: { assemblyscript: '^0.28.20' } }),
    // For editors only: the build finds the library by itself.
    'tsconfig.json': json({
      extends: 'assemblyscript/std/assembly.json',
      compilerOptions: { paths: { 'galgo/guest': [join(GUEST_LIBRARY, 'index.ts')] } },
    }),
    '.gitignore': 'node_modules\n*.wasm\n',
  };
  mkdirSync(folder, { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, { flag: 'wx' });
  return Object.keys(files);
}
