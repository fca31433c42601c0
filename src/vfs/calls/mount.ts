import { ErrnoError } from '../../base/errors.ts';
import type { AttributePoller } from '../data/attribute-poller.ts';
import type { Inode, OpenFile } from '../inodes/inode.ts';
import type { Namespace } from '../names/silly-renames.ts';

/** All that a system call works on. */
export interface Mount extends Namespace {
  /** By handle. A file stays here until its release has flushed it. */
  readonly files: Map<number, OpenFile>;
  readonly poller: AttributePoller;
  /** Random, and fixed for this mount: it sets our create verifiers apart. */
  readonly salt: number;
}

export function fileOf(mount: Mount, handle: number): OpenFile {
  const file = mount.files.get(handle);
  if (!file) throw new ErrnoError('EBADF');
  return file;
}

export function inodeToChange(mount: Mount, node: number): Inode {
  if (mount.settings.readOnly) throw new ErrnoError('EROFS');
  return mount.inodes.get(node);
}
