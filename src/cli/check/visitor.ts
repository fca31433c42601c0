// One client of the server under test: all that a mount has below its driver.
import { randomBytes as random } from 'node:crypto';
import { hostname } from 'node:os';
import { systemClock as clock } from '../../base/clock.ts';
import { userCredential } from '../../base/credential.ts';
import type { Log } from '../../base/log.ts';
import { systemGroups, systemUsers } from '../../sys/process/accounts.ts';
import type { Caller } from '../../vfs/file-system.ts';
import { connectLayers, type Layers } from '../mount/layers.ts';
import { pathsOf } from '../mount/paths.ts';
import type { ExportRequest } from '../mount/request.ts';
import { MIB, type MountOptions } from '../options/mount-options.ts';

export interface Target {
  readonly request: ExportRequest;
  readonly log: Log;
  readonly stop: AbortSignal;
}

export interface Visitor extends Layers {
  readonly caller: Caller;
  /** Never rejects, and leaves nothing on a server that answers. */
  leave(): Promise<void>;
}

/** A check must end, must ask the server rather than a cache, and has no kernel above it. */
const FIXED: Partial<MountOptions> = {
  recovery: 'softerr',
  permissions: 'server',
  lookupCache: 'none',
  closeToOpen: true,
  localLock: 'none',
  cacheSize: 16 * MIB,
};

export async function visit(
  { request, log, stop }: Target,
  changes: Partial<MountOptions> = {},
): Promise<Visitor> {
  const changed = { ...request, options: { ...request.options, ...FIXED, ...changes } };
  const paths = await pathsOf(changed);
  const accounts = { user: systemUsers, group: systemGroups };
  const layers = await connectLayers(
    changed,
    { paths, hostname: hostname(), clock, random, log, accounts },
    stop,
  );
  const { client, fileSystem } = layers;
  fileSystem.attach({
    keepsNoNames: true,
    invalidateAttributes: (): void => {},
    invalidateData: async (): Promise<void> => {},
    invalidateName: async (): Promise<void> => {},
  });
  const { uid, gid, groups } = client.machine;
  const credential = userCredential(uid, gid, groups);
  return {
    ...layers,
    caller: { uid, gid, pid: process.pid, credential: () => credential },
    async leave(): Promise<void> {
      const deadline = clock.after(changed.options.timeout, () => void client.abort());
      await fileSystem.shutDown().catch(() => {});
      deadline.cancel();
      await client.close();
    },
  };
}
