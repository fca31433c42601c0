// fallocate, SEEK_DATA and SEEK_HOLE, and copy_file_range.
import { ErrnoError } from '../base/errors.ts';
import type { Mount } from './context.ts';
import type { OpenFile } from './open-file.ts';

export async function fallocate(
  _mount: Mount,
  _file: OpenFile,
  _mode: number,
  _offset: bigint,
  _length: bigint,
): Promise<void> {
  throw new ErrnoError('ENOTSUP');
}

export async function lseek(
  _mount: Mount,
  file: OpenFile,
  offset: bigint,
  what: 'data' | 'hole',
): Promise<bigint> {
  if (offset >= file.inode.size) throw new ErrnoError('ENXIO');
  return what === 'data' ? offset : file.inode.size;
}

export async function copyFileRange(
  _mount: Mount,
  _source: OpenFile,
  _sourceOffset: bigint,
  _target: OpenFile,
  _targetOffset: bigint,
  _length: bigint,
): Promise<number> {
  throw new ErrnoError('ENOTSUP');
}
