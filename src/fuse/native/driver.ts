// `-o driver=fuse-native`: the path-based API of libfuse 2. It does not say who calls, so the mount is
// never opened to other users, and it cannot drop the kernel's caches, so those last no time.

import { readdirSync, readlinkSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { oneLine } from '../../base/byte-string.ts';
import { userCredential } from '../../base/credential.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import { acceptSingleTimes } from '../../sys/fuse/libfuse-structures.ts';
import { mountAt } from '../../sys/fuse/mount.ts';
import { joinFuseOptions } from '../../sys/fuse/mount-helper.ts';
import { hasFailed } from '../../sys/poll.ts';
import type { Caller, FileSystem, KernelNotifier } from '../../vfs/file-system.ts';
import { type DriverOptions, labelOptions, MOUNT_SUBTYPE, type Mounted } from '../driver.ts';
import { errnoFor } from '../failure.ts';
import { checkFuseDevice, FUSE_DEVICE, isRoot, prepareMountPoint, removeMounts } from '../mount-point.ts';
import { NativeAddon, type NativeHandler, type Returned } from './binding.ts';
import { failureValues, operationsOf, type PathOperation } from './operations.ts';
import { beginSpan } from './traced-operations.ts';

const KNOWN_TO_LIBFUSE: readonly string[] = ['ro', 'noexec', 'sync'];
/** fuse-native cuts a longer path or list of options short. */
const LONGEST_TEXT = 1000;
/** fuse-native says nothing when the mount ends, so its descriptor is looked at this often. */
const END_CHECK_INTERVAL = 250;

const NO_KERNEL_CACHE: KernelNotifier = {
  ignoresDirect: true,
  keepsNoNames: true,
  invalidateAttributes: (): void => {},
  invalidateData: async (): Promise<void> => {},
  invalidateName: async (): Promise<void> => {},
};

function thisProcess(): Caller {
  const [uid, gid] = [process.geteuid?.() ?? 0, process.getegid?.() ?? 0];
  const credential = userCredential(uid, gid, process.getgroups?.());
  return { uid, gid, pid: process.pid, credential: () => credential };
}

function libfuseOptions(options: DriverOptions): string {
  const { source, flags, permissions } = options;
  return joinFuseOptions([
    `fsname=${source}`,
    `subtype=${MOUNT_SUBTYPE}`,
    ...flags.filter((flag) => KNOWN_TO_LIBFUSE.includes(flag)),
    flags.includes('nosuid') ? 'nosuid' : 'suid',
    flags.includes('nodev') ? 'nodev' : 'dev',
    ...(permissions === 'kernel' ? ['default_permissions'] : []),
    ...labelOptions(options),
    ...(isRoot() ? ['nonempty'] : []),
    ...['use_ino', 'atomic_o_trunc', 'big_writes', 'max_write=131072'],
    ...['entry_timeout=0', 'negative_timeout=0', 'attr_timeout=0'],
  ]);
}

function isFuseDescriptor(descriptor: number): boolean {
  return attempt(() => readlinkSync(`/proc/self/fd/${descriptor}`)) === FUSE_DEVICE;
}

function fuseDescriptors(): number[] {
  return readdirSync('/proc/self/fd').map(Number).filter(isFuseDescriptor);
}

export async function mountFuseNative(fileSystem: FileSystem, options: DriverOptions): Promise<Mounted> {
  const { clock, log } = options;
  checkFuseDevice();
  const binding = new NativeAddon();
  const { path } = prepareMountPoint(options.mountPoint, log);
  const mountOptions = libfuseOptions(options);
  if ([path, mountOptions].some((text) => Buffer.byteLength(text) > LONGEST_TEXT)) {
    throw new RemedyError('ENAMETOOLONG', 'the paths are too long for fuse-native', 'use the default driver');
  }

  let serving = true;
  const { tracer } = fileSystem;
  const caller = thisProcess();
  const handlerOf = (name: string, operation: PathOperation): NativeHandler => {
    const reply = binding.replier(name);
    return (call, ...parameters) => {
      const span = tracer?.on ? beginSpan(tracer, caller.uid, name, parameters) : undefined;
      const answer = (values: Returned): void => {
        reply(call, values);
        span?.end(Math.max(-values[0], 0), values[0] < 0 ? undefined : values[0]);
      };
      const running = serving ? operation(call, ...parameters) : Promise.reject(new ErrnoError('ENOTCONN'));
      running.then(
        (outcome) => answer(outcome ?? [0]),
        (error: unknown) => answer([-errnoFor(error, log), ...failureValues(name, parameters)]),
      );
    };
  };
  const operations = Object.entries(operationsOf(fileSystem, caller));
  const handlers = Object.fromEntries(
    operations.map(([name, operation]) => [name, handlerOf(name, operation)]),
  );

  fileSystem.attach(NO_KERNEL_CACHE);
  const earlier = fuseDescriptors();
  try {
    binding.mount(path, mountOptions, handlers);
  } catch {
    const remedy = isRoot()
      ? 'the default driver says why'
      : 'install fuse3 and use an empty directory of your own';
    throw new RemedyError('EPERM', `libfuse could not mount on ${oneLine(path)}`, remedy);
  }
  if (!acceptSingleTimes(binding.thread)) {
    log.warning('this libfuse ignores a change of one time alone, as tar makes; use the default driver');
  }
  const descriptor = fuseDescriptors().find((each) => !earlier.includes(each)) ?? -1;
  const deviceNumber = mountAt(path)?.device ?? '';

  const { promise: ended, resolve: reportEnded } = withResolvers();
  const end = (connection: 'live' | 'ended'): Promise<void> => {
    if (serving) removeMounts(deviceNumber, connection, log);
    serving = false;
    reportEnded();
    return ended;
  };
  const checkForEnd = (): void => {
    // libfuse closes the descriptor at the end, and its number may then be used again.
    if (hasFailed(descriptor) || !isFuseDescriptor(descriptor)) void end('ended');
    else if (serving) clock.after(END_CHECK_INTERVAL, checkForEnd);
  };
  checkForEnd();
  return { ended, unmount: () => end('live') };
}
