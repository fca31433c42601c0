import { ok } from 'node:assert/strict';
import fs from 'node:fs';
import * as sys from '../system-calls.js';
import { close, equal, fails, list, modeOf, open, put, sizeOf, stat, text, writeAt } from '../tools.js';
import { without } from '../without.js';

/** A symbolic link takes the fewest calls. */
const addEntry = (has, name) => (has.symlinks ? fs.symlinkSync('x', name) : put(name, ''));

/** Long names, so that a few take several replies. */
function fill(has, count) {
  const names = Array.from({ length: count }, (_, index) => String(index).padStart(200, '0'));
  for (const name of names) addEntry(has, name);
  return names;
}

function* entriesOf(directory) {
  for (let batch = sys.readEntries(directory); batch.length > 0; batch = sys.readEntries(directory))
    yield* batch;
}

const namesIn = (entries) => [...entries].map(({ name }) => name);
const isDot = (name) => name === '.' || name === '..';

export default {
  'mkdir applies the mode and the umask'({ has }) {
    if (!has.modes) return without.modes();
    fs.mkdirSync('d', 0o777);
    fs.mkdirSync('e', 0o1750);
    equal([modeOf('d'), modeOf('e'), list('d')], [0o755, 0o1750, []]);
  },
  'mkdir, rmdir and unlink give the matching errors'() {
    fs.mkdirSync('d');
    put('d/f', '');
    fails('EEXIST', () => fs.mkdirSync('d'));
    fails('EEXIST', () => fs.mkdirSync('d/f'));
    fails('ENOENT', () => fs.mkdirSync('missing/d'));
    fails('ENOTEMPTY', () => fs.rmdirSync('d'));
    fails('ENOTDIR', () => fs.rmdirSync('d/f'));
    fails('ENOENT', () => fs.rmdirSync('missing'));
    fails('EISDIR', () => fs.unlinkSync('d'));
  },
  'a listing has . and .., and the inode numbers that stat gives'() {
    fs.mkdirSync('d');
    put('f', '');
    const entries = [...entriesOf(open('.', 'r'))];
    equal(namesIn(entries).sort(), ['.', '..', 'd', 'f']);
    // Node shows an inode number as signed, and Gluster uses all 64 bits.
    for (const { name, inode } of entries) if (!isDot(name)) equal(inode, BigInt.asUintN(64, stat(name).ino));
  },
  'a listing tells files, directories and links apart'({ has }) {
    fs.mkdirSync('d');
    put('f', '');
    if (has.symlinks) fs.symlinkSync('d', 'l');
    const kind = (entry) =>
      `${entry.name} ${entry.isDirectory()} ${entry.isFile()} ${entry.isSymbolicLink()}`;
    const kinds = fs.readdirSync('.', { withFileTypes: true }).map(kind);
    equal(kinds.sort(), [
      'd true false false',
      'f false true false',
      ...(has.symlinks ? ['l false false true'] : []),
    ]);
  },
  'a listing does not set back the size of a file that is being written'() {
    const file = open('f', 'w');
    writeAt(file, 0, 'unsynced');
    put('g', '');
    equal([list(), sizeOf('f')], [['f', 'g'], 8]);
    close(file);
    equal(text('f'), 'unsynced');
  },
  'a large directory lists each entry once, and can be resumed from any offset it gave'({ has }) {
    const names = fill(has, 160);
    const directory = open('.', 'r');
    const entries = [...entriesOf(directory)];
    equal(namesIn(entries).sort(), ['.', '..', ...names]);
    for (const index of [150, 0, 73, 161]) {
      sys.lseek(directory, entries[index].next, sys.Seek.SET);
      equal(namesIn(entriesOf(directory)), namesIn(entries.slice(index + 1)));
    }
  },
  'a rewound listing shows what has changed since'() {
    put('old', '');
    const directory = open('.', 'r');
    equal(namesIn(entriesOf(directory)).sort(), ['.', '..', 'old']);
    fs.renameSync('old', 'new');
    sys.lseek(directory, 0, sys.Seek.SET);
    equal(namesIn(entriesOf(directory)).sort(), ['.', '..', 'new']);
  },
  'deleting each entry while listing sees each once and empties the directory'({ has }) {
    const names = fill(has, 160);
    const seen = [];
    for (const { name } of entriesOf(open('.', 'r'))) {
      if (isDot(name)) continue;
      seen.push(name);
      fs.unlinkSync(name);
    }
    equal([seen.sort(), list()], [names, []]);
  },
  'adding entries while listing neither hides nor repeats the old ones'({ has }) {
    const names = fill(has, 60);
    const seen = [];
    for (const { name } of entriesOf(open('.', 'r'))) {
      if (!name.startsWith('0')) continue;
      if (seen.push(name) % 10 === 0) addEntry(has, `new${seen.length}`);
    }
    equal(seen.sort(), names);
  },
  'directories nest sixteen deep'() {
    const path = 'level/'.repeat(16);
    fs.mkdirSync(path, { recursive: true });
    put(`${path}f`, 'deep');
    equal(text(`${path}${'../'.repeat(16)}${path}f`), 'deep');
  },
  'nothing can be made in a directory that was removed'() {
    fs.mkdirSync('d');
    const path = `${process.cwd()}/d`;
    process.chdir('d');
    fs.rmdirSync(path);
    fails('ENOENT', () => put('f', ''));
  },
  'a directory that is made again under the same name is empty'() {
    fs.mkdirSync('d');
    put('d/f', '');
    equal(list('d'), ['f']);
    fs.renameSync('d', 'e');
    fs.mkdirSync('d');
    equal([list('d'), list('e')], [[], ['f']]);
    fails('ENOENT', () => stat('d/f'));
  },
  'statfs gives sizes that make sense'({ has }) {
    const { bsize, blocks, bfree, bavail } = fs.statfsSync('.');
    if (!has.usage) return equal([blocks, bfree, bavail], [0, 0, 0]);
    ok(bsize >= 512 && blocks >= bfree && bfree >= bavail && bavail > 0, `${[bsize, blocks, bfree, bavail]}`);
  },
};
