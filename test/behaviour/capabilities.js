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
  otherUsers: 'other users may enter the mount; else EACCES',
  root: 'the caller is root to the server, so may give files away and make devices; else EPERM',
};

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
  4.1: ['xattrs', 'allocate', 'holes'],
  ganesha: ['xattrs', 'linkTimes'],
  user: ['root', 'otherUsers'],
};

/** For example `lacksOf('ganesha', 'fuse-native', '4.1')`. A part that takes nothing away may be named too. */
export function lacksOf(...parts) {
  return [...new Set(parts.flatMap((part) => lackedBy[part] ?? []))];
}
