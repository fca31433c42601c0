import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FlightMap } from '../../src/base/flight-map.ts';

test('it agrees with a Map, also where keys share a bucket or pass 32 bits', () => {
  const key = fc
    .tuple(fc.nat(2), fc.nat(5), fc.constantFrom(0, 2 ** 31, 2 ** 40))
    .map(([low, turn, high]) => low + 256 * turn + high);
  const step = fc.tuple(fc.constantFrom('add', 'add', 'add', 'take', 'take', 'get', 'clear'), key);
  fc.assert(
    fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
      const [map, model] = [new FlightMap(), new Map()];
      steps.forEach(([action, key], value) => {
        expect(map.get(key)).toBe(model.get(key));
        if (action === 'add' && !model.has(key)) {
          map.add(key, value);
          model.set(key, value);
        } else if (action === 'take') {
          expect(map.take(key)).toBe(model.get(key));
          model.delete(key);
        } else if (action === 'clear') {
          map.clear();
          model.clear();
        }
        expect(map.size).toBe(model.size);
        expect(map.values()).toEqual([...model.values()]);
      });
    }),
    { seed: 41 },
  );
});
