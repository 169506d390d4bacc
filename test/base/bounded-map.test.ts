import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BoundedMap } from '../../dist/base/bounded-map.js';

function filled(capacity, keys) {
  const evicted = [];
  const map = new BoundedMap(capacity, (key) => evicted.push(key));
  for (const key of keys) map.set(key, key.toUpperCase());
  return { map, evicted };
}

test('the entry set longest ago goes first', () => {
  expect(filled(3, 'abcade').evicted).toEqual(['b', 'c']);
});

test('an entry that was read gets one more round', () => {
  const { map, evicted } = filled(2, 'ab');
  expect(map.get('a')).toBe('A');
  for (const key of 'cde') map.set(key, 0);
  expect(evicted).toEqual(['b', 'a', 'c']);
});

test('an entry that outgrows the capacity is kept alone, until the next comes', () => {
  const { map, evicted } = filled(3, 'abc');
  map.set('c', 'big', 10);
  expect([map.get('c'), ...evicted]).toEqual(['big', 'a', 'b']);
  map.set('d', 'D');
  expect(evicted).toEqual(['a', 'b', 'c']);
});

test('it holds what was set and not evicted, and evicts only while it is over its capacity', () => {
  const step = fc.tuple(
    fc.constantFrom('set', 'set', 'get', 'delete'),
    fc.nat(7),
    fc.integer({ min: 1, max: 6 }),
  );
  const property = fc.property(fc.array(step, { minLength: 40 }), (steps) => {
    const sizes = new Map();
    const total = () => [...sizes.values()].reduce((sum, size) => sum + size, 0);
    const map = new BoundedMap(12, (key) => {
      expect(total()).toBeGreaterThan(12);
      sizes.delete(key);
      map.delete(key);
    });
    for (const [verb, key, size] of steps) {
      if (verb === 'get') expect(map.get(key)).toBe(sizes.get(key));
      else for (const each of [sizes, map]) each[verb](key, size, size);
      expect(total()).toBeLessThanOrEqual(12);
    }
  });
  fc.assert(property, { seed: 1 });
});
