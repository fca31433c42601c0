import { notEqual, ok, rejects, throws } from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import { connect, createServer } from 'node:net';
import { text as readAll } from 'node:stream/consumers';
import * as sys from '../system-calls.js';
import { equal, fails, list, modeOf, open, put, sizeOf, stat, text } from '../tools.js';
import { without } from '../without.js';

const { O_NONBLOCK, O_RDWR, S_IFBLK, S_IFCHR, S_IFIFO, S_IFREG } = fs.constants;

export default {
  'a name that was missing exists once it is made, and is missing once it is removed'({ has }) {
    const makers = [() => put('n', ''), () => fs.mkdirSync('n')];
    if (has.symlinks) makers.push(() => fs.symlinkSync('x', 'n'));
    for (const make of makers) {
      fails('ENOENT', () => stat('n'));
      equal(list(), []);
      make();
      equal(list(), ['n']);
      (stat('n').isDirectory() ? fs.rmdirSync : fs.unlinkSync)('n');
    }
    fails('ENOENT', () => fs.unlinkSync('n'));
  },
  'odd names are kept exactly, with their letter case and accents'({ has }) {
    const names = [
      'a',
      'A',
      ' ',
      '-r',
      '...',
      'a b',
      'a\nb',
      'a\\b',
      '*?"<>|:',
      '%s',
      '\u00e9',
      'e\u0301',
      '日本',
      '🦆',
      '__proto__',
    ];
    for (const name of names) put(name, name);
    // Where case is ignored, the write to A goes to a.
    equal(list(), names.filter((name) => has.letterCase || name !== 'A').sort());
    for (const name of names) equal(text(name), !has.letterCase && name === 'a' ? 'A' : name);
  },
  'a name in Latin-1 keeps its bytes'({ has }) {
    const name = Buffer.from('636166e9', 'hex');
    if (has.byteNames) {
      put(name, 'coffee');
      equal([fs.readdirSync('.', 'buffer'), text(name)], [[name], 'coffee']);
      fs.unlinkSync(name);
    } else {
      throws(() => put(name, ''), { code: /^(EILSEQ|EINVAL)$/ });
    }
    equal(list(), []);
  },
  'a name may have 255 bytes and no more'() {
    put('n'.repeat(255), '');
    equal(list(), ['n'.repeat(255)]);
    fails('ENAMETOOLONG', () => put('n'.repeat(256), ''));
    fails('ENAMETOOLONG', () => fs.mkdirSync('n'.repeat(256)));
    fails('ENAMETOOLONG', () => stat('n'.repeat(256)));
  },
  'a rename moves a file within and between directories, and keeps its inode number'() {
    fs.mkdirSync('d');
    put('f', 'moved');
    const { ino } = stat('f');
    fs.renameSync('f', 'g');
    fs.renameSync('g', 'd/h');
    equal([list(), list('d'), text('d/h'), stat('d/h').ino], [['d'], ['h'], 'moved', ino]);
    fails('ENOENT', () => stat('f'));
  },
  'a rename replaces a file, or an empty directory'() {
    put('f', 'new');
    put('g', 'the old one');
    fs.mkdirSync('d/inner', { recursive: true });
    fs.mkdirSync('e');
    fs.renameSync('f', 'g');
    fs.renameSync('d', 'e');
    equal([list(), text('g'), list('e')], [['e', 'g'], 'new', ['inner']]);
  },
  'a rename that cannot be done gives the matching error and changes nothing'() {
    put('f', '');
    fs.mkdirSync('d');
    fs.mkdirSync('full/inner', { recursive: true });
    fails('ENOENT', () => fs.renameSync('missing', 'g'));
    fails('EISDIR', () => fs.renameSync('f', 'd'));
    fails('ENOTDIR', () => fs.renameSync('d', 'f'));
    fails('EINVAL', () => fs.renameSync('full', 'full/inner/deeper'));
    // POSIX allows either.
    throws(() => fs.renameSync('d', 'full'), { code: /^(ENOTEMPTY|EEXIST)$/ });
    fails('EEXIST', () => sys.renameWith('d', 'f', sys.Rename.NO_REPLACE));
    equal(list(), ['d', 'f', 'full']);
  },
  'an exchange of two names happens whole or is refused'() {
    put('f', 'f');
    put('g', 'g');
    let expected = ['g', 'f'];
    try {
      sys.renameWith('f', 'g', sys.Rename.EXCHANGE);
    } catch (error) {
      equal(error.code, 'EINVAL');
      expected = ['f', 'g'];
    }
    equal([text('f'), text('g')], expected);
  },
  'a rename between two names of one file leaves both'({ has }) {
    if (!has.hardLinks) return without.hardLinks();
    put('f', 'same');
    fs.linkSync('f', 'g');
    fs.renameSync('f', 'f');
    fs.renameSync('f', 'g');
    equal([list(), text('f'), text('g')], [['f', 'g'], 'same', 'same']);
  },
  'a moved directory takes its files along and has a new parent'() {
    fs.mkdirSync('a/d', { recursive: true });
    fs.mkdirSync('b');
    put('a/d/f', 'inside');
    process.chdir('a/d');
    fs.renameSync('../d', '../../b/d');
    equal(
      [text('f'), list('..'), list('../../a'), stat('..').ino],
      ['inside', ['d'], [], stat('../../b').ino],
    );
  },
  'hard links share one inode, its content and its count'({ has }) {
    if (!has.hardLinks) return without.hardLinks();
    fs.mkdirSync('d');
    put('f', 'one');
    fs.linkSync('f', 'd/g');
    equal([stat('f').nlink, stat('d/g').nlink, stat('d/g').ino], [2n, 2n, stat('f').ino]);
    fs.appendFileSync('d/g', ' two');
    equal(text('f'), 'one two');
    fs.unlinkSync('f');
    equal([stat('d/g').nlink, text('d/g')], [1n, 'one two']);
  },
  'a hard link to a directory, or over an existing name, is refused'() {
    put('f', '');
    put('g', '');
    fs.mkdirSync('d');
    fails('EEXIST', () => fs.linkSync('f', 'g'));
    fails('EPERM', () => fs.linkSync('d', 'e'));
    notEqual(stat('f').ino, stat('g').ino);
  },
  'a symbolic link keeps any target exactly, and has its length as size'({ has }) {
    if (!has.symlinks) return without.symlinks();
    for (const [index, target] of ['f', '/no/such/place', '..//./x/', 'größe', 'x/'.repeat(500)].entries()) {
      fs.symlinkSync(target, `l${index}`);
      equal([fs.readlinkSync(`l${index}`), sizeOf(`l${index}`)], [target, Buffer.byteLength(target)]);
    }
    fails('EEXIST', () => fs.symlinkSync('f', 'l0'));
  },
  'symbolic links are followed, but renamed, linked and removed themselves'({ has }) {
    if (!has.symlinks) return without.symlinks();
    fs.mkdirSync('d');
    put('d/f', 'target');
    fs.symlinkSync('d', 'l');
    fs.symlinkSync('loop', 'loop');
    fs.renameSync('l', 'm');
    fs.linkSync('m', 'n');
    fs.unlinkSync('m');
    equal([text('n/f'), fs.readlinkSync('n')], ['target', 'd']);
    fails('ELOOP', () => text('loop'));
    fails('EINVAL', () => fs.readlinkSync('d/f'));
  },
  'a FIFO carries bytes'({ has }) {
    if (!has.fifos) return fails('EPERM', () => sys.mknod('p', S_IFIFO | 0o640, 0));
    sys.mknod('p', S_IFIFO | 0o640, 0);
    ok(stat('p').isFIFO());
    const pipe = open('p', O_RDWR | O_NONBLOCK);
    fs.writeSync(pipe, 'piped');
    const bytes = Buffer.alloc(5);
    fs.readSync(pipe, bytes);
    equal([bytes.toString(), modeOf('p')], ['piped', 0o640]);
  },
  async 'a socket can be bound and reached'({ has }) {
    const server = createServer((socket) => socket.end('greeting')).listen('./s');
    if (!has.fifos) return rejects(once(server, 'listening'), { code: 'EPERM' });
    await once(server, 'listening');
    try {
      ok(stat('s').isSocket());
      equal(await readAll(connect('./s')), 'greeting');
    } finally {
      await once(server.close(), 'close');
    }
  },
  'mknod makes a plain file'({ has }) {
    sys.mknod('f', S_IFREG | 0o600, 0);
    fails('EEXIST', () => sys.mknod('f', S_IFREG | 0o600, 0));
    equal([text('f'), modeOf('f')], ['', has.modes ? 0o600 : 0o777]);
  },
  'device nodes keep their kind and numbers'({ has }) {
    // Major 240 is set aside for experiments. The minor, 0x12345, needs more than the old 8 bits.
    const device = 0x1230_f045;
    if (!has.devices) return fails('EPERM', () => sys.mknod('c', S_IFCHR | 0o600, device));
    if (!has.root) return throws(() => sys.mknod('c', S_IFCHR | 0o600, device), { code: /^(EPERM|EACCES)$/ });
    sys.mknod('c', S_IFCHR | 0o600, device);
    sys.mknod('b', S_IFBLK | 0o600, device);
    ok(stat('c').isCharacterDevice() && stat('b').isBlockDevice());
    equal([fs.statSync('c').rdev, fs.statSync('b').rdev], [device, device]);
  },
};
