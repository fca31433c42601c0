// mount -o remount: the kernel's flags change here, and all else by a restart with the new options.
import { realpathSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { hasErrno, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { MOUNT_TYPE } from '../../fuse/driver.ts';
import { isRoot } from '../../fuse/mount-point.ts';
import { mountAt, setReadOnly } from '../../sys/fuse/mount.ts';
import { RestartCommand } from '../ctl/restart.ts';
import { withAbsolutePaths } from '../options/remount.ts';
import { UsageError } from '../usage-error.ts';

export function remount(mountPoint: string, optionText: string, fake: boolean): void {
  const path = attempt(() => realpathSync.native(mountPoint)) ?? mountPoint;
  const mounted = mountAt(path);
  if (mounted?.type !== MOUNT_TYPE)
    throw new RemedyError('EINVAL', `${mountPoint} is not an nfs41 mount point`, 'mount it first');
  const command = new RestartCommand(path);
  let proposal: ReturnType<RestartCommand['propose']>;
  try {
    proposal = command.propose(withAbsolutePaths(optionText));
  } catch (error) {
    throw Object.assign(new UsageError('', ''), { message: messageOf(error) });
  }
  const wasReadOnly = mounted.options.includes('ro');
  const flips = proposal.readOnly !== wasReadOnly;
  if (flips && !isRoot()) throw new UsageError('only root can change ro and rw', 'unmount and mount again');
  if (fake) return;
  try {
    if (flips) setReadOnly(mounted, proposal.readOnly);
  } catch (error) {
    if (!hasErrno(error, 'EBUSY')) throw error;
    throw new RemedyError(
      'EBUSY',
      `${path} has files open for writing, so nothing has changed`,
      'close them',
    );
  }
  try {
    if (proposal.changes) command.run(true);
  } catch (error) {
    if (flips) attempt(() => setReadOnly(mounted, wasReadOnly));
    throw error;
  }
}
