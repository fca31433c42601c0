import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Journal, Kind, Ledger } from '../../src/restart/journal/journal.ts';
import { readValue, ValueWriter } from '../../src/restart/journal/values.ts';
import { MemoryArena } from './memory-arena.ts';

function takeOver(arena: MemoryArena) {
  const journal = new Journal(arena);
  journal.load();
  journal.heap.takeOver();
  const ledger = new Ledger<number, [number, string]>(journal, Kind.node);
  const found = journal.take<[number, string]>(Kind.node);
  for (const record of found) ledger.adopt(record.row[0], record);
  return { journal, ledger, rows: found.map(({ row }) => row).sort() };
}

test('a successor finds exactly what was committed', () => {
  const step = fc.tuple(fc.constantFrom('put', 'put', 'drop', 'commit', 'die'), fc.nat(5), fc.nat(300));
  const property = fc.property(fc.array(step, { size: 'large' }), (steps) => {
    const arena = new MemoryArena();
    let daemon = takeOver(arena);
    let [present, committed] = [new Map<number, string>(), new Map<number, string>()];
    for (const [verb, key, length] of steps) {
      if (verb === 'put')
        daemon.ledger.put(key, [key, present.set(key, 'x'.repeat(length)).get(key) as string]);
      else if (verb === 'drop' && present.delete(key)) daemon.ledger.drop(key);
      else if (verb === 'commit') {
        daemon.journal.commit();
        committed = new Map(present);
      } else if (verb === 'die') {
        daemon = takeOver(arena);
        expect(daemon.rows).toEqual([...committed].sort());
        present = new Map(committed);
      }
    }
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test('the bytes of version 1 keep their meaning', () => {
  const value = [7, -1.5, 2n ** 64n - 1n, -2n, 'a\xff', '€', true, undefined, Buffer.of(1), { k: false }];
  const bytes = Buffer.from(
    '0a0a000000 0307000000 04000000000000f8bf 05ffffffffffffffff 06feffffffffffffff 070200000061ff 0801000000ac20 02 00 090100000001 0b0a010000000a0200000007010000006b01'.replaceAll(
      ' ',
      '',
    ),
    'hex',
  );
  const writer = new ValueWriter();
  writer.write(value);
  expect(writer.buffer.subarray(0, writer.length)).toEqual(bytes);
  expect(readValue(bytes, 0, bytes.length)).toEqual(value);
  expect(() => readValue(bytes, 0, bytes.length - 1)).toThrow('cut short');
});

test('a journal of a later release is refused', () => {
  const arena = new MemoryArena();
  arena.map(0, 8).writeDoubleLE(2);
  expect(() => new Journal(arena)).toThrow('has version 2');
});

test('the memory of records that have all ended is given back, and used again', () => {
  const arena = new MemoryArena();
  const { journal, ledger } = takeOver(arena);
  const keys = [...Array(40_000).keys()];
  const written = () =>
    [...arena.chunks.values()].filter((chunk) => chunk.indexOf('record', 65536) >= 0).length;
  for (const key of keys) ledger.put(key, [key, 'record']);
  journal.commit();
  const { size } = arena.chunks;
  expect(written()).toBe(2);
  for (const key of keys) ledger.drop(key);
  journal.commit();
  expect(written()).toBe(0);
  for (const key of keys) ledger.put(key, [key, 'record']);
  journal.commit();
  expect([arena.chunks.size, takeOver(arena).rows.length]).toEqual([size, keys.length]);
});
