// What files do, as two clients see it. Each check has names of its own in the scratch directory.
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { utf8 } from '../../base/byte-string.ts';
import { type ErrnoName, hasErrno } from '../../base/errors.ts';
import { advising, errorText, type Finding, failed, note, ok } from './report.ts';
import type { Scratch } from './scratch.ts';

const { O_EXCL, O_RDONLY } = constants;
const DATA_BYTES = 128 * 1024 + 1;
const EXCLUSIVE_CREATES = 16;
const OPEN_FILES = 150;
const A_TIME = 1_500_000_000_123_456_789n;
const SECOND = 1_000_000_000n;

type FileCheck = (a: Scratch, b: Scratch) => Promise<Finding>;

async function failsWith(code: ErrnoName, call: Promise<unknown>): Promise<boolean> {
  try {
    await call;
    return false;
  } catch (error) {
    if (hasErrno(error, code)) return true;
    throw error;
  }
}

/** For what a file system may lack. */
function optional(check: FileCheck): FileCheck {
  return (a, b) =>
    check(a, b).catch((error: unknown) => {
      if (hasErrno(error, 'ENOTSUP') || hasErrno(error, 'EPERM'))
        return note(`refused with ${errorText(error)}`);
      throw error;
    });
}

const holds = async (side: Scratch, name: string, text: string): Promise<boolean> =>
  (await side.get(name)).toString() === text;

export const FILE_CHECKS: Readonly<Record<string, FileCheck>> = {
  async data(a, b) {
    const data = randomBytes(DATA_BYTES);
    await a.put('data', data);
    if (!data.equals(await b.get('data', DATA_BYTES + 1))) return failed('another client reads other bytes');
    await a.set('data', { size: 10n });
    if (!data.subarray(0, 10).equals(await b.get('data')))
      return failed('another client misses a truncation');
    return ok('another client reads what was written');
  },

  async 'close-to-open'(a, b) {
    await a.put('changing', '0');
    for (const text of ['1', '2', '3', '4']) {
      await b.get('changing');
      const handle = await a.open('changing');
      await a.write(handle, text);
      await a.close(handle);
      if (!(await holds(b, 'changing', text)))
        return failed('another client reads stale data after a quick change');
    }
    return ok('another client sees each of several quick changes');
  },

  async 'exclusive create'(a, b) {
    for (let count = 0; count < EXCLUSIVE_CREATES; count++)
      await a.close(await a.create(`only-${count}`, O_EXCL));
    const refused = await failsWith('EEXIST', b.create('only-0', O_EXCL));
    return refused ? ok('only the first client wins') : failed('two clients made the same file');
  },

  async rename(a, b) {
    await a.put('old', 'old');
    await a.put('new', 'new');
    await b.get('old');
    await a.rename('new', 'old');
    return (await holds(b, 'old', 'new'))
      ? ok('replaces a file')
      : failed('another client reads the replaced file');
  },

  async 'remove while open'(a) {
    const handle = await a.create('removed');
    await a.remove(utf8('removed'));
    await a.write(handle, 'kept');
    await a.fs.fsync(handle);
    return (await a.read(handle, 9)).toString() === 'kept'
      ? ok('the file stays usable')
      : failed('its data is lost');
  },

  'locks between clients': optional(async (a, b) => {
    await a.put('locked');
    const [mine, theirs] = [await a.open('locked'), await b.open('locked')];
    await a.lock(mine, 'write');
    if (!(await failsWith('EAGAIN', b.lock(theirs, 'read'))))
      return failed('two clients hold conflicting locks');
    await a.lock(mine, 'unlock');
    await b.lock(theirs, 'write');
    return ok('a lock keeps another client out until it is released');
  }),

  'locks after a recall': optional(async (a, b) => {
    await a.put('recalled', 'x');
    // A reader is likely to get a delegation, which the writer's open takes back.
    await b.lock(await b.open('recalled', O_RDONLY), 'read');
    if (await failsWith('EAGAIN', a.lock(await a.open('recalled'), 'write')))
      return ok("a reader's lock holds against a writer");
    return advising('nodeleg', 'a recall loses locks', failed("a reader's lock was lost"));
  }),

  async 'new files'(a) {
    await a.put('owned');
    const { uid, gid } = (await a.entry('owned')).stat;
    if (uid === a.caller.uid) return ok(`belong to their maker, ${uid}`, { uid, gid });
    return note(`of user ${a.caller.uid} belong to ${uid}: the server squashes, maps or hides owners`, {
      uid,
      gid,
    });
  },

  modes: optional(async (a, b) => {
    await a.put('mode');
    await a.set('mode', { mode: 0o741 });
    const mode = (await b.entry('mode')).stat.mode & 0o7777;
    return mode === 0o741 ? ok('are kept') : note(`chmod 741 leaves ${mode.toString(8)}`);
  }),

  times: optional(async (a, b) => {
    await a.put('time');
    await a.set('time', { mtime: A_TIME });
    const error = A_TIME - (await b.entry('time')).stat.mtime;
    if (error === 0n) return ok('are kept to the nanosecond');
    return note(error > -2n * SECOND && error < 2n * SECOND ? 'are rounded' : 'are not kept');
  }),

  'hard links': optional(async (a, b) => {
    await a.put('linked', 'both');
    await a.fs.link(a.caller, (await a.entry('linked')).node, a.node, utf8('link'));
    return (await holds(b, 'link', 'both')) ? ok('work') : failed('the second name has other data');
  }),

  'symbolic links': optional(async (a, b) => {
    await a.fs.symlink(a.caller, a.node, utf8('symlink'), utf8('a/target'));
    const target = await b.fs.readlink(b.caller, (await b.entry('symlink')).node);
    return target === 'a/target' ? ok('work') : failed('the target is changed');
  }),

  async 'letter case'(a, b) {
    await a.put('case');
    return (await b.find('CASE')) ? note('is ignored: case and CASE are one file') : ok('tells names apart');
  },

  'extended attributes': optional(async (a, b) => {
    const name = utf8('user.check');
    await a.put('xattr');
    await a.fs.setxattr(a.caller, (await a.entry('xattr')).node, name, Buffer.from('value'), 0);
    const value = await b.fs.getxattr(b.caller, (await b.entry('xattr')).node, name);
    return value.toString() === 'value' ? ok('work') : failed('the value is changed');
  }),

  fallocate: optional(async (a, b) => {
    const handle = await a.create('space');
    await a.fs.fallocate(handle, 0, 0n, 8192n);
    await a.close(handle);
    return (await b.entry('space')).stat.size === 8192n ? ok('works') : failed('the file does not grow');
  }),

  async 'open files'(a) {
    for (let count = 0; count < OPEN_FILES; count++) {
      try {
        await a.create(`open-${count}`);
      } catch (error) {
        if (hasErrno(error, 'ETIMEDOUT')) throw error;
        return failed(`only ${count} at once: ${errorText(error)}`);
      }
    }
    return ok(`${OPEN_FILES} at once`);
  },
};
