// What nfs41ctl can see and change of the daemon's process.
import { statusFiles } from '../../sys/process/status-files.ts';
import type { DaemonControls } from '../../vfs/control/reports.ts';
import { optionsInEffect } from '../options/in-effect.ts';
import type { MountRequest } from './request.ts';

export function daemonControls(
  { options, optionText, descriptor }: MountRequest,
  log: DaemonControls['log'],
): DaemonControls {
  return {
    log,
    threadStatus(threadId: number): string {
      const status = statusFiles().read(threadId);
      return status.kind === 'read' ? status.text : '';
    },
    optionsInEffect: optionsInEffect(options, optionText, descriptor !== undefined),
  };
}
