// One user's process on one machine. It makes each call that it is sent, on the mount or on the local disk.
import fs from 'node:fs';
import { Flock, fallocate, flock, lock, lseek, testLock, truncate } from '../behaviour/system-calls.js';
import { dataCalls, errnoName } from './data-calls.js';

const flagsOf = (names) => names.split('|').reduce((flags, name) => flags | fs.constants[name], 0);

/** What both file systems must agree on. A directory's size and link count are each one's own affair. */
function essentials(stats) {
  const { mode, uid, gid, nlink, size } = stats;
  return { mode: mode.toString(8), uid, gid, ...(stats.isDirectory() ? {} : { nlink, size }) };
}

function opened(path, flags, mode, use) {
  const descriptor = fs.openSync(path, flagsOf(flags), mode);
  try {
    return use(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

const calls = {
  ...dataCalls,
  open: (path, flags) => fs.openSync(path, flagsOf(flags), 0o666),
  close: fs.closeSync,
  fsync: fs.fsyncSync,
  fdatasync: fs.fdatasyncSync,
  ftruncate: fs.ftruncateSync,
  truncate,
  fallocate: (descriptor, mode, offset, length) =>
    fallocate(descriptor, { ALLOCATE: 0, PUNCH_HOLE: 3, ZERO_RANGE: 0x10 }[mode], offset, length),
  lseek: (descriptor, offset, whence) =>
    lseek(descriptor, offset, ['SET', 'CUR', 'END', 'DATA', 'HOLE'].indexOf(whence)),
  fstat: (descriptor) => fs.fstatSync(descriptor).size,
  statfs: (path) => void fs.statfsSync(path),

  lock: (descriptor, owner, type, start, length) => lock(descriptor, type, start, length, { owner }),
  // Which of several locks is named is left open.
  isLocked: (descriptor, owner, type, start, length) =>
    testLock(descriptor, type, start, length, { owner }) !== null,
  flock: (descriptor, type) =>
    flock(
      descriptor,
      Flock.NO_WAIT | { read: Flock.SHARED, write: Flock.EXCLUSIVE, unlock: Flock.UNLOCK }[type],
    ),

  put: (path, flags, mode, data) =>
    opened(path, flags, mode, (descriptor) => dataCalls.write(descriptor, data)),
  get: (path, flags) =>
    opened(path, flags, 0, (descriptor) => dataCalls.readBy(descriptor, 0, 1 << 20, 'sendfile')),
  lstat: (path) => essentials(fs.lstatSync(path)),
  list: (path) => fs.readdirSync(path).sort(),
  access: (path, right) => fs.accessSync(path, fs.constants[right]),
  mkdir: (path, mode) => fs.mkdirSync(path, Number.parseInt(mode, 8)),
  rmdir: fs.rmdirSync,
  unlink: fs.unlinkSync,
  rename: fs.renameSync,
  link: fs.linkSync,
  symlink: fs.symlinkSync,
  readlink: fs.readlinkSync,
  chmod: fs.chmodSync,
  chown: fs.chownSync,
};

const { uid, gid, groups } = JSON.parse(process.argv[2]);
process.setgroups(groups);
process.setgid(gid);
process.setuid(uid);
process.umask(0);
process.on('message', ([name, ...values]) => {
  try {
    process.send({ value: calls[name](...values) });
  } catch (error) {
    const name = errnoName(error.code);
    if (!/^E[A-Z]+$/.test(name)) throw error;
    process.send({ error: name });
  }
});
