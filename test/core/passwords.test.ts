import { scryptSync } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { LoginThrottle } from '../../dist/core/users/login-throttle.js';
import { Passwords } from '../../dist/core/users/passwords.js';

test('a password is kept as a salted scrypt of 32 MiB', async () => {
  const passwords = new Passwords();
  const [hash, again] = [await passwords.hash('señal'), await passwords.hash('señal')];
  const key = scryptSync('señal', Buffer.from(hash.salt, 'hex'), 32, {
    N: 32768,
    r: 8,
    p: 1,
    maxmem: 2 ** 26,
  });
  expect(hash).toEqual({
    cost: 32768,
    blockSize: 8,
    parallelization: 1,
    salt: hash.salt,
    key: key.toString('hex'),
  });
  expect(again.salt).not.toBe(hash.salt);
});

test('only the right password matches, before and after it is remembered', async () => {
  const hash = await new Passwords().hash('right');
  const passwords = new Passwords();
  const outcomes = [];
  for (const guess of ['Right', 'right', 'right', 'right '])
    outcomes.push(await passwords.matches(guess, hash));
  expect(outcomes).toEqual([false, true, true, false]);
  expect(await passwords.matches('right', undefined)).toBe(false);
});

const wrong = async () => false;
const right = async () => true;

test('after three failures each one waits twice as long, up to 3 s, until a success', async () => {
  const pauses = [];
  const throttle = new LoginThrottle(async (ms) => pauses.push(ms));
  for (let attempt = 0; attempt < 10; attempt++) await throttle.attempt('key', wrong);
  expect(pauses.splice(0)).toEqual([100, 200, 400, 800, 1600, 3000, 3000]);

  expect(await throttle.attempt('key', right)).toBe(true);
  for (let attempt = 0; attempt < 4; attempt++) await throttle.attempt('key', wrong);
  expect(pauses).toEqual([100]);
});

test('guesses made at once wait for the pause, and other keys do not', async () => {
  const pauses = [];
  const throttle = new LoginThrottle(() => new Promise((resolve) => pauses.push(resolve)));
  let checkedCount = 0;
  const guess = async () => ++checkedCount < 0;
  for (let attempt = 0; attempt < 20; attempt++) throttle.attempt('key', guess);

  expect(await throttle.attempt('other', right)).toBe(true);
  await nextTurn();
  expect(checkedCount).toBe(4);
  pauses[0]();
  await nextTurn();
  expect(checkedCount).toBe(5);
});

test('the queue of waiting logins has a bound', async () => {
  const throttle = new LoginThrottle(async () => {});
  const stuck = new Promise(() => {});
  for (let attempt = 0; attempt < 16_384; attempt++) throttle.attempt('key', () => stuck);
  await expect(throttle.attempt('other', right)).rejects.toMatchObject({ code: 'busy' });
});
