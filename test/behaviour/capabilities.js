/** What may differ between mounts. A case asserts one outcome with a capability, and another without. */
export const capabilities = {
  xattrs: 'user.* extended attributes; else ENOTSUP',
  allocate: 'fallocate reserves space and punches holes; else ENOTSUP',
  holes: 'SEEK_HOLE and SEEK_DATA find holes; else the whole file is data',
  byteNames: 'names need not be UTF-8; else they are refused',
  nanoseconds: 'times keep their nanoseconds; else their milliseconds',
  earlyTimes: 'times may be before 1970; else they become 0',
  touchOneTime: 'one time can be set to now alone; else both are',
  linkTimes: 'the times of a symbolic link can be set; else the call does nothing',
  symlinks: 'symbolic links; else EPERM',
  hardLinks: 'hard links; else ENOTSUP',
  devices: 'device nodes; else EPERM',
  fifos: 'FIFOs and sockets; else EPERM',
  modes: "modes and owners; else all is nobody's with mode 777, and chmod and chown do nothing",
  times: 'times; else they are 0, and setting them does nothing',
  usage:
    'the space that files and the file system use; else a file has blocks for its size, and statfs says 0',
  letterCase: 'names that differ only in case are different files; else one',
  lockChanges: 'a lock can be split, upgraded and downgraded; else ENOTSUP',
  openRenames: 'a directory can be renamed while a file in it is open; else EBUSY',
  bulk: 'a call carries 32 KiB or more; else the largest files are a sixteenth of the size, and still take many calls',
  otherUsers: 'other users may enter the mount; else EACCES',
  root: 'the caller is root to the server, so may give files away and make devices; else EPERM',
};

const ONLY_IN_4_2 = ['xattrs', 'allocate', 'holes'];

/** The capabilities that each part of a set-up takes away. */
export const lackedBy = {
  'fuse-native': [
    'allocate',
    'holes',
    'byteNames',
    'nanoseconds',
    'earlyTimes',
    'touchOneTime',
    'otherUsers',
  ],
  4.1: ONLY_IN_4_2,
  ganesha: ['xattrs', 'linkTimes'],
  efs: [...ONLY_IN_4_2, 'devices'],
  windows: [...ONLY_IN_4_2, 'letterCase', 'openRenames'],
  minimal: [
    ...ONLY_IN_4_2,
    'byteNames',
    'symlinks',
    'hardLinks',
    'devices',
    'fifos',
    'modes',
    'times',
    'usage',
    'lockChanges',
    'bulk',
  ],
  user: ['root', 'otherUsers'],
};

/** For example `lacksOf('ganesha', 'fuse-native', '4.1')`. A part that takes nothing away may be named too. */
export function lacksOf(...parts) {
  return [...new Set(parts.flatMap((part) => lackedBy[part] ?? []))];
}
