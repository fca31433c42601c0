// What nfs41ctl can see and change of the daemon's process.
import type { KeeperLink } from '../../restart/keeper/link.ts';
import { statusFiles } from '../../sys/process/status-files.ts';
import type { DaemonControls } from '../../vfs/control/reports.ts';
import { optionsInEffect } from '../options/in-effect.ts';
import type { MountRequest } from './request.ts';
import { restartControls } from './succession.ts';

export function daemonControls(
  request: MountRequest,
  log: DaemonControls['log'],
  keeper: KeeperLink | undefined,
): DaemonControls {
  const { options, optionText, descriptor } = request;
  return {
    log,
    restarts: restartControls(request, keeper),
    threadStatus(threadId: number): string {
      const status = statusFiles().read(threadId);
      return status.kind === 'read' ? status.text : '';
    },
    optionsInEffect: optionsInEffect(options, optionText, descriptor !== undefined),
  };
}
