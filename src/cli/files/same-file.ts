// Two names of one server, or a mount of it, can lead to the same file.
import type { BigIntStats } from 'node:fs';
import { RemedyError } from '../../base/errors.ts';
import type { Place } from './place.ts';
import { about } from './run.ts';

export function isSameFile(a: BigIntStats, b: BigIntStats | undefined): boolean {
  return a.ino === b?.ino && a.size === b.size && a.mtimeNs === b.mtimeNs;
}

export function sameFileError(target: Place): RemedyError {
  return new RemedyError('EINVAL', `it is the same file as ${target.text}`, 'choose another target');
}

/** The file would be gone, and the link would lead to itself. */
export async function refuseLinkOverItsFile(link: Place, target: Place): Promise<void> {
  const there = await about(target, target.find('lstat'));
  if (there && isSameFile(there, await link.find('stat').catch(() => undefined))) throw sameFileError(target);
}

/** The paths decide, since a snapshot has the attributes of its file. */
export async function refuseCopyOverItself(source: Place, target: Place): Promise<void> {
  if (source.store !== target.store) return;
  const real = ({ store, bytes }: Place): Promise<Buffer> => store.realpath(bytes, 'buffer');
  if ((await real(source)).equals(await real(target))) throw sameFileError(target);
}
