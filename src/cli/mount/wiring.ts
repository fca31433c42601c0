// Puts a mount together: the layers, with the system's native services, under a FUSE driver.

import { randomBytes as random } from 'node:crypto';
import { hostname } from 'node:os';
import type { Driver, Mounted, MountFlag } from '../../fuse/driver.ts';
import { mountKernel } from '../../fuse/kernel/driver.ts';
import type { KeeperLink } from '../../restart/keeper/link.ts';
import { write } from '../../sys/libc.ts';
import { abandon, preferHugePages } from '../../sys/memory.ts';
import { systemGroups, systemUsers } from '../../sys/process/accounts.ts';
import { couldAllocate } from '../../sys/process/address-space.ts';
import { BootClock } from '../../sys/process/boot-clock.ts';
import type { Rule } from '../../vfs/advice/rule-file.ts';
import { hasFixedIds, type MountOptions } from '../options/mount-options.ts';
import type { LevelledLog } from '../stream-log.ts';
import { daemonControls } from './daemon-controls.ts';
import { identityOf } from './identity.ts';
import { connectLayers, type Layers } from './layers.ts';
import { pathsOf } from './paths.ts';
import type { MountRequest } from './request.ts';
import type { Journals } from './succession.ts';

export type { Layers };

const memory = { couldAllocate, preferHugePages, abandon };
const accounts = { user: systemUsers, group: systemGroups };

export interface Wiring {
  /** One try at all that lies below the driver. A failure leaves no session. */
  connect(stop: AbortSignal, journals?: Journals, rules?: readonly Rule[]): Promise<Layers>;
  mount(layers: Layers, mountPoint: string, journals?: Journals): Promise<Mounted>;
}

/** Loads all the code that the mount will run: afterwards the mount may cover it. */
export async function wire(request: MountRequest, log: LevelledLog, keeper?: KeeperLink): Promise<Wiring> {
  const { source, options } = request;
  const { owner, allowOther } = identityOf(options);
  const clock = new BootClock();
  const daemon = daemonControls(request, log, keeper);
  const paths = await pathsOf(request, undefined, write);
  const driver: Driver =
    options.driver === 'kernel' ? mountKernel : (await import('../../fuse/native/driver.ts')).mountFuseNative;
  return {
    connect: (stop: AbortSignal, journals?: Journals, rules?: readonly Rule[]): Promise<Layers> =>
      connectLayers(
        request,
        {
          paths,
          hostname: hostname(),
          clock,
          random,
          log,
          memory,
          accounts,
          daemon,
          rules,
          journal: journals?.mount,
        },
        stop,
      ),
    mount: ({ fileSystem }: Layers, mountPoint: string, journals?: Journals): Promise<Mounted> =>
      driver(fileSystem, {
        source: source.text,
        mountPoint,
        flags: flagsOf(options),
        labels: options.labels,
        allowOther,
        onlyUser: hasFixedIds(options) && !allowOther ? owner.uid : undefined,
        permissions: fileSystem.permissions,
        localLock: options.localLock,
        clock,
        log,
        journal: journals?.requests,
      }),
  };
}

function flagsOf({ readOnly, suid, dev, exec, symfollow, sync }: MountOptions): MountFlag[] {
  const flags = { ro: readOnly, nosuid: !suid, nodev: !dev, noexec: !exec, nosymfollow: !symfollow, sync };
  return (Object.keys(flags) as (keyof typeof flags)[]).filter((flag) => flags[flag]);
}
