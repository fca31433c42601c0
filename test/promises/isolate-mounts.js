// Run in a new mount namespace. Only the given directory stays shared with the old one, and the copies of
// other tests' FUSE mounts go, since they would keep those daemons from ending.
import { readFileSync } from 'node:fs';
import koffi from 'koffi';

const libc = koffi.load(null);
const mount = libc.func('int mount(void *, const char *, void *, unsigned long, void *)');
const umount = libc.func('int umount2(const char *, int)');
const [MS_PRIVATE, MNT_DETACH] = [1 << 18, 2];

const others = readFileSync('/proc/self/mounts', 'utf8')
  .trim()
  .split('\n')
  .map((line) => line.split(' '))
  .filter(([, path]) => !path.startsWith(process.argv[2]));
for (const [, path] of others) mount(null, path, null, MS_PRIVATE, null);
for (const [, path, type] of others) if (type.startsWith('fuse')) umount(path, MNT_DETACH);
