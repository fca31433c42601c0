import { ok } from 'node:assert/strict';
import fs from 'node:fs';
import * as sys from '../system-calls.js';
import {
  close,
  equal,
  fails,
  MiB,
  modeOf,
  noise,
  open,
  put,
  scaled,
  sizeOf,
  stat,
  text,
  tick,
  writeAt,
} from '../tools.js';
import { without } from '../without.js';

const long = [1_000_000_000, 0];
const longAgo = 10n ** 18n;
const ownersOf = (path) => [fs.lstatSync(path).uid, fs.lstatSync(path).gid];

export default {
  'a new file has its maker as owner, one link, and the mode less the umask'({ has }) {
    if (!has.modes) return without.modes();
    put('f', '', { mode: 0o666 });
    equal([modeOf('f'), stat('f').nlink, ownersOf('f')], [0o644, 1n, [process.getuid(), process.getgid()]]);
    process.umask(0o077);
    put('g', '', { mode: 0o666 });
    process.umask(0);
    put('h', '', { mode: 0o666 });
    process.umask(0o022);
    equal([modeOf('g'), modeOf('h')], [0o600, 0o666]);
  },
  'chmod sets all twelve bits on files and directories'({ has }) {
    if (!has.modes) return without.modes();
    put('f', '');
    fs.mkdirSync('d');
    for (const mode of [0, 0o7777, 0o4711, 0o2750, 0o1700]) {
      for (const path of ['f', 'd']) fs.chmodSync(path, mode);
      equal([modeOf('f'), modeOf('d')], [mode, mode]);
    }
  },
  'chown sets owner and group, together or apart, also on a link itself'({ has }) {
    if (!has.modes) return without.modes();
    put('f', '');
    fs.symlinkSync('f', 'l');
    if (!has.root) return fails('EPERM', () => fs.chownSync('f', 1234, 5678));
    fs.chownSync('f', 1234, 5678);
    fs.chownSync('f', -1, 70_000);
    equal(ownersOf('f'), [1234, 70_000]);
    fs.chownSync('f', 2_000_000_000, -1);
    fs.lchownSync('l', 1, 2);
    equal(
      [ownersOf('f'), ownersOf('l')],
      [
        [2_000_000_000, 70_000],
        [1, 2],
      ],
    );
  },
  'chown clears the set-user-ID bit'({ has }) {
    if (!has.modes) return without.modes();
    put('f', '');
    fs.chmodSync('f', 0o4755);
    fs.chownSync('f', process.getuid(), process.getgid());
    equal(modeOf('f'), 0o755);
  },
  'times are kept to the nanosecond'({ has }) {
    if (!has.times) return without.times();
    put('f', '');
    sys.setTimes('f', [1_500_000_000, 123_456_789], [1_600_000_000, 987_654_321]);
    const expected = has.nanoseconds
      ? [1_500_000_000_123_456_789n, 1_600_000_000_987_654_321n]
      : [1_500_000_000_123_000_000n, 1_600_000_000_987_000_000n];
    equal([stat('f').atimeNs, stat('f').mtimeNs], expected);
  },
  'times may be zero or after 2038'({ has }) {
    if (!has.times) return without.times();
    put('f', '');
    for (const seconds of [0, 2 ** 31 + 5, 2 ** 32 + 5]) {
      sys.setTimes('f', long, [seconds, 0]);
      equal(stat('f').mtimeNs, BigInt(seconds) * 10n ** 9n);
    }
  },
  'times may be before 1970'({ has }) {
    if (!has.times) return without.times();
    put('f', '');
    sys.setTimes('f', long, [-86_400, 0]);
    equal(stat('f').mtimeNs, has.earlyTimes ? -86_400n * 10n ** 9n : 0n);
  },
  'one time can be set to now while the other is left alone'({ has }) {
    if (!has.times) return without.times();
    put('f', '');
    sys.setTimes('f', long, long);
    sys.setTimes('f', sys.Time.OMIT, sys.Time.NOW);
    equal(stat('f').atimeNs, has.touchOneTime ? longAgo : stat('f').mtimeNs);
    ok(Math.abs(fs.statSync('f').mtimeMs - Date.now()) < 600_000);
  },
  'a directory and a symbolic link have times of their own'({ has }) {
    if (!has.times) return without.times();
    fs.mkdirSync('d');
    fs.symlinkSync('d', 'l');
    fs.utimesSync('d', 1000, 2000);
    const made = stat('l').mtimeMs;
    fs.lutimesSync('l', 3000, 4000);
    equal([stat('d').mtimeMs, stat('l').mtimeMs], [2_000_000n, has.linkTimes ? 4_000_000n : made]);
  },
  'a time that is set after a write survives the close, as cp -p needs'({ has }) {
    if (!has.times) return without.times();
    const file = open('f', 'w');
    writeAt(file, 0, 'unsynced');
    fs.futimesSync(file, long[0], long[0]);
    fs.fchmodSync(file, 0o400);
    close(file);
    equal([text('f'), stat('f').mtimeNs, modeOf('f')], ['unsynced', longAgo, 0o400]);
  },
  'writing and truncating move the modification time, and reading does not'({ has }) {
    if (!has.times) return without.times();
    put('f', 'content');
    for (const change of [
      () => fs.appendFileSync('f', '!'),
      () => sys.truncate('f', 3),
      () => put('f', ''),
    ]) {
      sys.setTimes('f', long, long);
      text('f');
      equal(stat('f').mtimeNs, longAgo);
      change();
      ok(stat('f').mtimeNs > longAgo, String(change));
    }
  },
  'the modification time that stat gives after a write does not move at the close'({ has }) {
    if (!has.times) return without.times();
    const file = open('f', 'w');
    tick();
    writeAt(file, 0, 'unsynced');
    const before = stat('f').mtimeNs;
    tick();
    close(file);
    text('f');
    equal(stat('f').mtimeNs, before);
  },
  'chmod and link move the change time, and not the modification time'({ has }) {
    if (!has.times) return without.times();
    put('f', '');
    for (const change of [() => fs.chmodSync('f', 0o600), () => fs.linkSync('f', 'g')]) {
      const before = stat('f');
      tick();
      change();
      ok(stat('f').ctimeNs > before.ctimeNs, String(change));
      equal(stat('f').mtimeNs, before.mtimeNs);
    }
  },
  "making, renaming and removing a name move its directory's modification time"({ has }) {
    if (!has.times) return without.times();
    fs.mkdirSync('d');
    for (const change of [
      () => put('d/f', ''),
      () => fs.renameSync('d/f', 'd/g'),
      () => fs.unlinkSync('d/g'),
    ]) {
      sys.setTimes('d', long, long);
      change();
      ok(stat('d').mtimeNs > longAgo, String(change));
    }
  },
  'truncate by name shrinks and grows a file, and refuses a directory'() {
    put('f', 'abcdef');
    sys.truncate('f', 2);
    sys.truncate('f', 4);
    equal([sizeOf('f'), text('f')], [4, 'ab\0\0']);
    fails('EISDIR', () => sys.truncate('.', 0));
  },
  'a file with data has blocks, and a sparse one has few'({ has }) {
    put('full', noise(scaled(has, MiB)));
    put('sparse', '');
    sys.truncate('sparse', 100 * MiB);
    if (!has.usage) return equal(stat('sparse').blocks * 512n, stat('sparse').size);
    ok(
      stat('full').blocks >= BigInt(scaled(has, 2048)) && stat('sparse').blocks < 2048n,
      `${stat('full').blocks} ${stat('sparse').blocks}`,
    );
  },
  'access answers from the mode'({ has }) {
    put('f', '');
    fs.accessSync('f', fs.constants.R_OK | fs.constants.W_OK);
    if (has.modes) fails('EACCES', () => fs.accessSync('f', fs.constants.X_OK));
    fs.chmodSync('f', 0o755);
    fs.accessSync('f', fs.constants.X_OK);
    fails('ENOENT', () => fs.accessSync('missing'));
  },
};
