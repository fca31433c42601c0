import fs from 'node:fs';
import { close, equal, fails, list, modeOf, open, put, text, textAt, writeAt } from '../tools.js';
import { without } from '../without.js';

const { O_CREAT, O_DIRECTORY, O_NOFOLLOW, O_RDONLY, O_RDWR } = fs.constants;

export default {
  'an exclusive create makes the file once, with its mode and the time of day'({ has }) {
    close(open('f', 'wx', 0o640));
    fails('EEXIST', () => open('f', 'wx'));
    const { atimeMs, mtimeMs } = fs.statSync('f');
    const recent = [atimeMs, mtimeMs].map((time) => Math.abs(time - Date.now()) < 600_000);
    equal([modeOf('f'), ...recent], [has.modes ? 0o640 : 0o777, has.times, has.times]);
  },
  'an exclusive create refuses a directory and a dangling link'({ has }) {
    fs.mkdirSync('d');
    fails('EEXIST', () => open('d', 'wx'));
    if (!has.symlinks) return without.symlinks();
    fs.symlinkSync('nowhere', 'l');
    fails('EEXIST', () => open('l', 'wx'));
  },
  async 'of many exclusive creates at once, one wins'() {
    const outcomes = await Promise.allSettled(
      Array.from({ length: 8 }, () => fs.promises.writeFile('f', '', { flag: 'wx' })),
    );
    equal(outcomes.map(({ reason }) => reason?.code ?? 'won').sort(), [...Array(7).fill('EEXIST'), 'won']);
  },
  'O_CREAT leaves an existing file as it is'({ has }) {
    put('f', 'kept', { mode: 0o600 });
    equal([textAt(open('f', O_CREAT | O_RDWR, 0o666)), modeOf('f')], ['kept', has.modes ? 0o600 : 0o777]);
  },
  'O_CREAT with O_RDONLY makes an empty file'() {
    equal([textAt(open('f', O_CREAT | O_RDONLY)), list()], ['', ['f']]);
  },
  'O_CREAT follows a dangling link'({ has }) {
    if (!has.symlinks) return without.symlinks();
    fs.symlinkSync('target', 'l');
    put('l', 'through');
    equal(text('target'), 'through');
  },
  'opening the wrong kind of thing gives the matching error'({ has }) {
    put('f', '');
    fs.mkdirSync('d');
    fails('ENOENT', () => open('missing', 'r'));
    fails('ENOENT', () => open('missing/f', 'w'));
    fails('ENOTDIR', () => open('f/g', 'w'));
    fails('ENOTDIR', () => open('f', O_DIRECTORY));
    fails('EISDIR', () => open('d', 'w'));
    fails('EISDIR', () => text('d'));
    if (!has.symlinks) return without.symlinks();
    fs.symlinkSync('f', 'l');
    fails('ELOOP', () => open('l', O_NOFOLLOW));
  },
  'descriptors for reading and for writing can be closed in any order'() {
    put('f', 'a');
    const [reader, writer, both] = [open('f', 'r'), open('f', 'a'), open('f', 'r+')];
    close(both);
    fs.writeSync(writer, 'b');
    close(writer);
    equal(textAt(reader), 'ab');
    const late = open('f', 'a');
    close(reader);
    fs.writeSync(late, 'c');
    close(late);
    equal(text('f'), 'abc');
  },
  async 'opens and closes of one file can race'() {
    put('f', 'steady');
    const churn = async (flag) => {
      for (let turn = 0; turn < 15; turn++)
        equal(await fs.promises.readFile('f', { flag, encoding: 'utf8' }), 'steady');
    };
    await Promise.all(['r', 'r+', 'r', 'r+'].map(churn));
  },
  'a deleted file stays usable until its last close, and then its directory can go at once'() {
    fs.mkdirSync('d');
    const [file, second] = [open('d/f', 'w+'), open('d/f', 'r')];
    writeAt(file, 0, 'before');
    fs.unlinkSync('d/f');
    fails('ENOENT', () => fs.statSync('d/f'));
    writeAt(file, 6, ' and after!');
    fs.ftruncateSync(file, 16);
    fs.fchmodSync(file, 0o600);
    fs.fsyncSync(file);
    close(file);
    equal([textAt(second), fs.fstatSync(second).size], ['before and after', 16]);
    close(second);
    fs.rmdirSync('d');
    equal(list(), []);
  },
  'the name of a deleted open file can be used for a new one'() {
    const old = open('f', 'w+');
    writeAt(old, 0, 'old');
    fs.unlinkSync('f');
    put('f', 'new');
    writeAt(old, 3, 'er');
    equal([textAt(old), text('f')], ['older', 'new']);
    close(old);
    equal(text('f'), 'new');
  },
  'an open file keeps its content when another is renamed over it'() {
    put('f', 'old');
    put('g', 'new');
    const old = open('f');
    fs.renameSync('g', 'f');
    writeAt(old, 3, 'er');
    fs.fsyncSync(old);
    equal([textAt(old), text('f')], ['older', 'new']);
  },
  'an open file follows a rename of itself and of its directory'({ has }) {
    fs.mkdirSync('d');
    const file = open('d/f', 'w+');
    writeAt(file, 0, 'one');
    fs.renameSync('d/f', 'd/g');
    if (has.openRenames) fs.renameSync('d', 'e');
    else fails('EBUSY', () => fs.renameSync('d', 'e'));
    writeAt(file, 3, ' two');
    close(file);
    if (!has.openRenames) fs.renameSync('d', 'e');
    equal(text('e/g'), 'one two');
  },
  'deleting one name of an open file leaves its other name'({ has }) {
    if (!has.hardLinks) return without.hardLinks();
    const file = open('f', 'w+');
    fs.linkSync('f', 'g');
    fs.unlinkSync('f');
    writeAt(file, 0, 'shared');
    close(file);
    equal(text('g'), 'shared');
  },
  'eighty files can be open at once'() {
    const files = Array.from({ length: 80 }, (_, index) => open(`f${index}`, 'w+'));
    for (const [index, file] of files.entries()) writeAt(file, 0, `file ${index}`);
    for (const [index, file] of files.entries()) equal(textAt(file), `file ${index}`);
  },
};
