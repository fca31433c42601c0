// The commands that act on one file: advice and initialize.

import { constants } from 'node:fs';
import { adviceOf, hintsOf } from '../../base/advice.ts';
import type { Credential } from '../../base/credential.ts';
import { hasErrno, RemedyError } from '../../base/errors.ts';
import { lengthOf } from '../../client/data/block-pattern.ts';
import { initializeStep } from '../../client/data/initialize-calls.ts';
import { Access } from '../../protocol/operations/names.ts';
import { WRITE_RIGHTS } from '../attributes/access.ts';
import { requireAccess } from '../attributes/revalidate.ts';
import { release } from '../calls/closing.ts';
import { fileOf, type Mount } from '../calls/mount.ts';
import { open } from '../calls/opening.ts';
import { changeOnServer } from '../calls/space.ts';
import { stateOf } from '../data/server-io.ts';
import type { Caller } from '../file-system.ts';
import type { Inode, OpenFile } from '../inodes/inode.ts';
import { anonymousTarget } from '../state/open-request.ts';
import type { AdviceCommands } from './advice-commands.ts';
import { parseBlockPattern, parseRangeAdvice } from './arguments.ts';
import type { Job, JobReport, Jobs } from './jobs.ts';

const ANY_PREFETCH = adviceOf('prefetch', 'prefetch_opportunistic');

function requireRegular(inode: Inode): void {
  if (inode.isRegular) return;
  throw new RemedyError(inode.isDirectory ? 'EISDIR' : 'EINVAL', 'it is not a regular file', 'name one');
}

export class FileCommands {
  private readonly mount: Mount;
  private readonly jobs: Jobs;
  private readonly advised: AdviceCommands;

  constructor(mount: Mount, jobs: Jobs, advised: AdviceCommands) {
    this.mount = mount;
    this.jobs = jobs;
    this.advised = advised;
  }

  /** The hints in force at the start of the file. */
  adviceOn(inode: Inode): string[] {
    const { mount } = this;
    return hintsOf(
      inode.state ? stateOf(mount, inode).data.adviceAt(0n) : mount.advice.originOf(inode).advice,
    );
  }

  /** The local cache follows the advice once this resolves. The job tells the server, and prefetches. */
  async advise(caller: Caller, inode: Inode, text: string): Promise<JobReport> {
    if (inode.isDirectory) return this.adviseDirectory(caller, inode, text);
    const { mount } = this;
    const credential = caller.credential();
    const { advice, offset, length } = parseRangeAdvice(text);
    requireRegular(inode);
    const prefetches = (advice & ANY_PREFETCH) !== 0;
    await this.require(credential, inode, Access.READ, 'read').catch((refusal: unknown) => {
      if (prefetches || !hasErrno(refusal, 'EACCES')) throw refusal;
      return this.require(credential, inode, WRITE_RIGHTS, 'read or write');
    });
    const state = stateOf(mount, inode);
    this.advised.remember(inode, caller.uid);
    const standing = advice & ~ANY_PREFETCH;
    if (standing !== 0 || !prefetches) void state.data.advise(undefined, offset, length, standing);

    const tell = async ({ report }: Job, target = anonymousTarget(state, credential)): Promise<void> => {
      const taken = await inode.volume.dataCalls.advice.advise(target, offset, length, advice, 'bulk');
      if (taken !== undefined) report.taken = hintsOf(taken);
    };
    const work = async (job: Job): Promise<void> => {
      if (!prefetches) return tell(job);
      // Opening checks the cache against the server, so that the next open has no cause to drop what comes now.
      await this.whileOpen(credential, inode, constants.O_RDONLY, async (file) => {
        await Promise.all([state.data.advise(file, offset, length, advice), tell(job, file)]);
      });
    };
    return this.jobs.start(credential.uid, inode.node, `advice:${text}`, work);
  }

  /** It bears on other users' files too, so it takes more than the right to read. */
  private async adviseDirectory(caller: Caller, directory: Inode, text: string): Promise<JobReport> {
    const { advice, offset, length } = parseRangeAdvice(text);
    if (offset !== 0n || length !== 0n)
      throw new RemedyError('EISDIR', 'a directory has no ranges', 'leave out the offset and the length');
    const credential = caller.credential();
    if (!this.advised.isOwner(caller.uid)) await this.require(credential, directory, Access.MODIFY, 'write');
    this.advised.adviseDirectory(directory, caller.uid, advice);
    return this.jobs.start(credential.uid, directory.node, `advice:${text}`, async () => {});
  }

  async initialize(credential: Credential, inode: Inode, text: string): Promise<JobReport> {
    const { mount } = this;
    const blocks = parseBlockPattern(text);
    const total = lengthOf(blocks);
    requireRegular(inode);
    if (mount.settings.readOnly)
      throw new RemedyError('EROFS', 'the mount is read-only', 'mount it with -o rw');
    if (blocks.offset + total > inode.volume.info.maxFileSize) {
      throw new RemedyError(
        'EFBIG',
        "the blocks end past the server's largest file",
        `keep their end at or below ${inode.volume.info.maxFileSize}`,
      );
    }
    await this.require(credential, inode, WRITE_RIGHTS, 'write');

    const work = (job: Job): Promise<void> => {
      Object.assign(job.report, { done: '0', total: String(total) });
      return this.whileOpen(credential, inode, constants.O_WRONLY, async (file) => {
        // Mapped pages that are dirty were written before this, and must not land after it.
        await mount.kernel.writeBack(inode, 'background task', blocks.offset, total);
        for (let done = 0n; done < total && !job.cancelled; ) {
          const writeSize = inode.volume.writeSize;
          try {
            const step = await changeOnServer(mount, file, blocks.offset + done, total - done, () =>
              initializeStep(inode.volume.dataCalls, file, blocks, done, writeSize),
            );
            done = step.done;
            job.report.method = step.method;
          } finally {
            mount.kernel.outdatePages(inode);
            await mount.kernel.refresh(inode, 'background task');
          }
          job.report.done = String(done);
        }
      });
    };
    return this.jobs.start(credential.uid, inode.node, `initialize:${text}`, work);
  }

  /** The kernel checks no rights for names under `system.`. */
  private async require(credential: Credential, inode: Inode, rights: number, verb: string): Promise<void> {
    try {
      await requireAccess(this.mount, inode, credential, rights);
    } catch (error) {
      if (!hasErrno(error, 'EACCES') || error instanceof RemedyError) throw error;
      const what = inode.isDirectory ? 'directory' : 'file';
      throw new RemedyError('EACCES', `this user may not ${verb} the ${what}`, 'run it as one who may');
    }
  }

  private async whileOpen(
    credential: Credential,
    inode: Inode,
    flags: number,
    work: (file: OpenFile) => Promise<void>,
  ): Promise<void> {
    const { mount } = this;
    mount.inodes.hold(inode);
    try {
      const file = fileOf(mount, (await open(mount, credential, inode, flags)).handle);
      await work(file).finally(() => release(mount, file));
    } finally {
      mount.inodes.forget(inode, 1);
    }
  }
}
