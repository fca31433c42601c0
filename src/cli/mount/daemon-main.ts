// What the launcher starts, which has checked these arguments, and what a keeper of any release starts.

import { messageOf } from '../../base/log.ts';
import { KeeperLink } from '../../restart/keeper/link.ts';
import { inheritedDescriptor } from '../../sys/fuse/descriptor-path.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import { runDaemon } from './daemon.ts';
import { ownKeeper } from './holdings.ts';
import { type MountRequest, parseExport } from './request.ts';

const [source = '', mountPoint = '', optionText = '', verbose] = process.argv.slice(2);
const keeper = KeeperLink.inherited();
let request: MountRequest;
try {
  keeper?.checkVersion();
  const descriptor = inheritedDescriptor(mountPoint);
  request = {
    ...parseExport(source, optionText),
    mountPoint,
    descriptor,
    optionText,
    verbose: verbose !== undefined,
  };
} catch (error) {
  await keeper?.tell({ kind: 'fault', message: messageOf(error) });
  process.exit(EXIT_MOUNT_FAILED);
}
await runDaemon(request, keeper?.job.foreground ? 'foreground' : 'launched', keeper ?? ownKeeper(request));
