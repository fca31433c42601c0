// Programs that read large directories. Usage: directory-readers.js FUNCTION ARGUMENT...
import { closeSync, mkdirSync, openSync, rmdirSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { lseek, readEntries, Seek } from '../behaviour/system-calls.js';

const isLasting = ({ name }) => name.startsWith('entry-');

function readToEnd(descriptor) {
  const entries = [];
  for (;;) {
    const batch = readEntries(descriptor, 32768);
    if (batch.length === 0) return entries;
    entries.push(...batch.filter(isLasting));
  }
}

function nameAfter(descriptor, { next }) {
  lseek(descriptor, next, Seek.SET);
  return readEntries(descriptor).find(isLasting)?.name ?? 'the end';
}

const programs = {
  fill(directory, count, nameLength = 0) {
    mkdirSync(directory);
    for (let index = 0; index < count; index++)
      writeFileSync(join(directory, `entry-${index}-`.padEnd(nameLength, 'x')), '');
    return null;
  },

  seekAfterRemoving(directory) {
    const descriptor = openSync(directory, 'r');
    const entries = readToEnd(descriptor);
    for (const { name } of entries.slice(0, 50)) unlinkSync(join(directory, name));
    const places = [49, 35_000, entries.length - 1, 20, 20_000, 49];
    return {
      total: new Set(entries.map(({ name }) => name)).size,
      expected: places.map((index) => entries[Math.max(index + 1, 50)]?.name ?? 'the end'),
      found: places.map((index) => nameAfter(descriptor, entries[index])),
    };
  },

  /** Each reader stops near the end, and all go on in turns. A change before each open keeps them from sharing a pass. */
  readWhileChanging(directory, count, pauseAt) {
    const change = () => {
      mkdirSync(join(directory, 'passing'));
      rmdirSync(join(directory, 'passing'));
    };
    const step = (reader) => {
      const batch = readEntries(reader.descriptor, 32768);
      for (const entry of batch.filter(isLasting)) {
        if (reader.names % 3000 === 0) reader.marks.push({ entry });
        if (reader.names % 3000 === 1) reader.marks.at(-1).following = entry.name;
        reader.seen[Number(entry.name.split('-')[1])] = 1;
        reader.names++;
      }
      return batch.length > 0;
    };
    const readers = Array.from({ length: count }, () => {
      change();
      const reader = { descriptor: openSync(directory, 'r'), names: 0, seen: new Uint8Array(1e5), marks: [] };
      while (reader.names < pauseAt && step(reader));
      return reader;
    });
    for (let left = readers; left.length > 0; change()) left = left.filter(step);
    return readers.map(({ descriptor, names, seen, marks }) => {
      const seeksRight = marks.every(({ entry, following }) => nameAfter(descriptor, entry) === following);
      closeSync(descriptor);
      return { names, distinct: seen.reduce((sum, one) => sum + one, 0), seeksRight };
    });
  },
};

const [name, ...values] = process.argv.slice(2);
console.log(JSON.stringify(programs[name](...values)));
