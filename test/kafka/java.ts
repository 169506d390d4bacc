import { execFile, spawn, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { skipWithout } from '../support/programs.js';

const run = promisify(execFile);
const source = (name) => fileURLToPath(new URL(`java/${name}`, import.meta.url));
const cache = fileURLToPath(new URL('../../.jars', import.meta.url));
const QUICK_START = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-Xmx512m'];

const found = ['javac', 'mvn'].every((program) => spawnSync('which', [program]).status === 0);
export const skipJava = skipWithout(found, 'A JDK with Maven', "the tests of Kafka's Java clients and tools");

/** A folder of the cache, made from `sources` unless it was made from the same before. */
async function cached(sources, make) {
  const hash = sources.reduce((sum, name) => sum.update(readFileSync(source(name))), createHash('sha256'));
  const directory = join(cache, hash.digest('hex').slice(0, 16));
  if (existsSync(directory)) return directory;
  mkdirSync(cache, { recursive: true });
  const draft = mkdtempSync(`${directory}.part-`);
  try {
    await make(draft);
    if (!existsSync(directory)) renameSync(draft, directory);
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return directory;
}

/** One JVM, with Kafka's jars from Maven, that runs one `main` at a time. */
export async function startJvm() {
  const jars = await cached(['pom.xml'], (draft) =>
    run('mvn', [
      '-q',
      '-B',
      '-f',
      source('pom.xml'),
      'dependency:copy-dependencies',
      `-DoutputDirectory=${draft}`,
    ]),
  );
  const programs = ['Driver.java', 'Scenarios.java'];
  const classes = await cached(['pom.xml', ...programs], (draft) =>
    run('javac', ['-proc:none', '-cp', join(jars, '*'), '-d', draft, ...programs.map(source)]),
  );
  const child = spawn('java', [...QUICK_START, '-cp', [classes, join(jars, '*')].join(delimiter), 'Driver'], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  const replies = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  return {
    /** Resolves to what it printed, and rejects with that if it fails. */
    async run(className, args, input = '') {
      child.stdin.write(
        `${[input, className, ...args].map((text) => Buffer.from(text).toString('base64')).join(' ')}\n`,
      );
      const [code, encoded] = (await replies.next()).value.split(' ');
      const printed = Buffer.from(encoded, 'base64')
        .toString()
        .replace(/^SLF4J.*\n/gm, '');
      if (code !== '0') throw new Error(printed);
      return printed;
    },
    close() {
      child.kill('SIGKILL');
      return exited;
    },
  };
}
