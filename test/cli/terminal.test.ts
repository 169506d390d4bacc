import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { complete } from '../../dist/cli/complete.js';
import { BIN, ROOT, sharedBroker, skipTerminal } from './support.js';

const galgo = sharedBroker();

test.for([
  [[], 'consumer-', ['consumer-group', 'consumer-offset']],
  [['-u', 'stream', 't'], 'p', ['purge']],
  [['message', 'poll'], '--fi', ['--first']],
  [['o', 'get', '--kind'], '', ['consumer', 'consumer-group', 'external-group']],
  [['user', 'status', 'ada'], 'i', ['inactive']],
])('%j and %j complete to %j', async ([before, partial, expected]) => {
  expect(await complete(before, partial)).toEqual(expected);
});

test("bash completes with the script of Iggy's --generate flag", () => {
  const script = `galgo() { "$NODE" "$BIN" "$@"; }; eval "$(galgo --generate bash)"
    COMP_WORDS=(galgo --json message ta); COMP_CWORD=3; _galgo; echo "\${COMPREPLY[@]}"`;
  const env = { ...galgo.env, NODE: process.execPath, BIN };
  expect(execFileSync('bash', ['-c', script], { env, encoding: 'utf8' })).toBe('tail\n');
});

test('a script stops at its first failure, with its exit code', async () => {
  expect((await galgo.run('shell', 'stream get missing\nstream create unreached\n')).code).toBe(5);
  expect(await galgo.admin.getStream('unreached')).toBeUndefined();
});

test("the shell's login is not stored in a context", async () => {
  await galgo.ok(`shell -u ${ROOT.username} -p ${ROOT.password}`, 'me\ncontext create plain\n');
  const { contexts } = JSON.parse(readFileSync(join(galgo.directory, 'home', 'state.json'), 'utf8'));
  expect(contexts).toEqual([{ name: 'plain' }]);
});

describe.skipIf(skipTerminal)('on a terminal', () => {
  test('the shell completes, asks before deleting, outlives Ctrl-C and keeps no password', async () => {
    const shell = galgo.onTerminal('shell');
    const type = async (keys, reply) => {
      shell.child.stdin.write(keys);
      await shell.until(reply);
    };
    const enter = (line, reply) => type(`${line}\r`, new RegExp(`${reply}[^]*galgo> `));
    await shell.until(/galgo> /);
    await type('stre\t', /stream /);
    await enter('create pets', 'Created');
    await enter('user create ada hidden-1', 'Created');
    await enter('usr create bob hidden-2', 'unknown command');
    await enter('login ada hidden-1', 'Give a duration');
    await enter('message send pets dogs', 'standard input');
    await enter('me -u ada --password=hidden-1', 'Transport');
    await type('me -u ada\r', /password of ada/);
    await enter('hidden-1', 'Transport');
    await enter('topic create pets dogs', 'Created');
    await galgo.admin.send({ stream: 'pets', topic: 'dogs' }, ['\u001b]0;woof\u0007']);
    await type('message tail --raw pets dogs\r', /\\u001b\]0;woof/);
    await type('\u0003', /galgo> /);
    await type('stream delete pets\r', /\(y\/N\)/);
    await enter('n', 'Cancelled');
    expect(await galgo.admin.getStream('pets')).toBeDefined();
    await type('\u001b[A\r', /\(y\/N\)/);
    await enter('y', 'Deleted');
    shell.child.stdin.write('exit\r');
    expect((await shell.ended).code).toBe(0);
    expect(
      readFileSync(join(galgo.directory, 'home', 'history'), 'utf8')
        .trim()
        .split('\n'),
    ).toEqual([
      'stream delete pets',
      'message tail --raw pets dogs',
      'topic create pets dogs',
      'me -u ada',
      'stream create pets',
    ]);
  });

  test('Ctrl-C during a benchmark on its own broker leaves no data', async () => {
    mkdirSync(join(galgo.directory, 'scratch'));
    const bench = galgo.onTerminal(
      'bench --directory scratch --duration 50s -P 1 -r 10KB pinned-producer -p 1',
    );
    await bench.until(/\d% writing/);
    bench.child.stdin.write('\u0003');
    expect(await bench.ended).toMatchObject({ code: 130, stdout: expect.stringContaining('Interrupted') });
    expect(readdirSync(join(galgo.directory, 'scratch'))).toEqual([]);
  });
});
