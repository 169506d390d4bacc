// Compiles the kernel and embeds it in src/kernel/binary.ts, so that loading it needs no file.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const sources = new URL('../src/kernel/assembly/', import.meta.url);
const layouts = readFileSync(new URL('../layouts.ts', sources), 'utf8');
const target = new URL('../src/kernel/binary.ts', import.meta.url);

const digest = createHash('sha256')
  .update(readFileSync(new URL(import.meta.url)))
  .update(layouts);
for (const name of readdirSync(sources).sort()) digest.update(readFileSync(new URL(name, sources)));
const banner = `// Built by scripts/build-kernel.js from sources ${digest.digest('hex')}\n`;

/** AssemblyScript has no object literals, so each layout becomes a namespace of constants. */
async function translateLayouts() {
  const { transform } = await import('esbuild');
  const { code } = await transform(layouts, { loader: 'ts' });
  const declare = (members) =>
    Object.entries(members).flatMap(([name, value]) => {
      if (typeof value === 'number')
        return `export const ${name}: ${value < 0 ? 'i32' : 'usize'} = ${value};`;
      const isLayout = Object.values(value).every((member) => typeof member === 'number');
      return isLayout ? [`export namespace ${name} {`, ...declare(value), '}'] : [];
    });
  return declare(await import(`data:text/javascript,${encodeURIComponent(code)}`)).join('\n');
}

async function compile(entry, extraFlags = []) {
  const { main } = await import('assemblyscript/asc');
  let binary;
  const flags = '-O3 --runtime stub --noAssert --use abort= --enable simd,threads --outFile kernel.wasm';
  const memoryFlags = '--importMemory --noExportMemory --initialMemory 1 --maximumMemory 32768';
  const { error, stderr } = await main(
    [entry, '--baseDir', fileURLToPath(sources), ...`${flags} ${memoryFlags}`.split(' '), ...extraFlags],
    {
      readFile(name) {
        if (name === '../layouts.ts') return translateLayouts();
        const file = new URL(name, sources);
        return existsSync(file) ? readFileSync(file, 'utf8') : null;
      },
      writeFile: (_name, contents) => (binary = contents),
    },
  );
  if (error) throw new Error(`The kernel did not compile:\n${stderr}`);
  return Buffer.from(binary).toString('base64');
}

if (!existsSync(target) || !readFileSync(target, 'utf8').startsWith(banner)) {
  writeFileSync(
    target,
    `${banner}export const FOR_SHARED_MEMORY: string = '${await compile('index.ts', ['--sharedMemory'])}';
export const FOR_PRIVATE_MEMORY: string = '${await compile('index.ts')}';
export const FOR_JSON: string = '${await compile('json.ts')}';
`,
  );
}
