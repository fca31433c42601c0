// Makes the scratch directory, runs the checks on files in it, and removes it.
import { randomBytes } from 'node:crypto';
import { utf8 } from '../../base/byte-string.ts';
import { hasErrno, RemedyError } from '../../base/errors.ts';
import { ROOT_NODE } from '../../vfs/file-system.ts';
import { walk } from '../../vfs/server/export.ts';
import { checkState } from './export-checks.ts';
import { FILE_CHECKS } from './file-checks.ts';
import { advising, errorText, type Findings, failed, ok } from './report.ts';
import { Scratch } from './scratch.ts';
import { type Target, type Visitor, visit } from './visitor.ts';

const SCRATCH = 'scratch directory';

async function checkFiles(
  findings: Findings,
  target: Target,
  first: Visitor,
  a: Scratch,
  name: string,
): Promise<void> {
  const second = await visit(target);
  try {
    const b = new Scratch(second, (await new Scratch(second, ROOT_NODE).entry(name)).node);
    // A file whose maker has left is one that nobody holds, so the server is free to delegate it.
    const maker = await visit(target, { delegations: false });
    try {
      await new Scratch(maker, (await new Scratch(maker, ROOT_NODE).entry(name)).node).put('sample');
    } finally {
      await maker.leave();
    }
    const [directory] = await walk(first.client, [...first.exportPath, utf8(name)]);
    await checkState(findings, first, directory);
    for (const [title, check] of Object.entries(FILE_CHECKS)) {
      await findings.check(title, () => check(a, b).finally(() => Promise.all([a.closeAll(), b.closeAll()])));
    }
  } finally {
    await second.leave();
  }
}

/** Says whether there was a scratch directory. */
export async function checkWriting(findings: Findings, target: Target, visitor: Visitor): Promise<boolean> {
  const { fileSystem, caller } = visitor;
  const name = `.nfs41-check-${randomBytes(6).toString('hex')}`;
  let scratch: Scratch | undefined;
  await findings.check(SCRATCH, async () => {
    try {
      scratch = new Scratch(visitor, (await fileSystem.mkdir(caller, ROOT_NODE, utf8(name), 0o700, 0)).node);
      return ok(name);
    } catch (error) {
      const refusal = (why: string): ReturnType<typeof failed> =>
        failed(`${why}; name a directory that you may write to`);
      if (hasErrno(error, 'EROFS'))
        return advising('ro', 'the export is read-only', refusal('the export is read-only'));
      if (!hasErrno(error, 'EACCES') && !hasErrno(error, 'EPERM')) throw error;
      return refusal(
        `user ${caller.uid} may not write here${caller.uid === 0 ? ', as when root is squashed' : ''}`,
      );
    }
  });
  const made = scratch;
  if (!made) return false;
  await checkFiles(findings, target, visitor, made, name).catch(async (error: unknown) => {
    if (!target.stop.aborted) await findings.always('second client', () => Promise.reject(error));
  });
  await findings.always('removal', async () => {
    try {
      const count = await made.empty();
      await fileSystem.rmdir(caller, ROOT_NODE, utf8(name));
      return ok(`${count} files, while they were listed, and the directory`);
    } catch (error) {
      throw new RemedyError('EIO', `${name} is left behind: ${errorText(error)}`, 'remove it on the server');
    }
  });
  return true;
}
