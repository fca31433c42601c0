import { inheritedDescriptor, isFuseDevice } from '../../sys/fuse/descriptor-path.ts';
import { userNamespace } from '../../sys/process/user-namespace.ts';
import type { MountOptions } from '../options/mount-options.ts';
import { type ParsedOptions, parseOptions } from '../options/parse.ts';
import { UsageError } from '../usage-error.ts';
import { parseSource, type Source } from './source.ts';

export interface ExportRequest extends ParsedOptions {
  readonly source: Source;
}

/** A source and its options, each completed by the other: `addr=` gives a server, and a URL a port. */
export function parseExport(sourceText: string, optionText: string): ExportRequest {
  const { options, warnings } = parseOptions(optionText);
  const source = parseSource(sourceText, options.address);
  options.port ??= source.port;
  if (source.port !== undefined && source.port !== options.port) {
    throw new UsageError(`${sourceText} and port=${options.port} name two ports`, 'remove one of them');
  }
  return { source, options, warnings };
}

/** One mount that was asked for, checked as far as can be without touching anything. */
export interface MountRequest extends ExportRequest {
  readonly mountPoint: string;
  /** Set if the mount point is `/dev/fd/N`. */
  readonly descriptor: number | undefined;
  /** What `options` was read from. The launcher hands it to the daemon. */
  readonly optionText: string;
  readonly verbose: boolean;
}

export function parseRequest(
  source: string,
  mountPoint: string,
  optionText: string,
  verbose: boolean,
): MountRequest {
  // Node has put U+FFFD in place of such bytes by now, so the name would be another one.
  const garbled = [source, mountPoint].find((text) => text.includes('\ufffd'));
  if (garbled !== undefined) {
    throw new UsageError(
      `${garbled} is not UTF-8`,
      'use a directory with a UTF-8 name, such as the one above it',
    );
  }
  if (mountPoint === '') throw new UsageError('the mount point is empty', 'name a directory');
  const descriptor = inheritedDescriptor(mountPoint);
  const request = { ...parseExport(source, optionText), mountPoint, descriptor, optionText, verbose };
  if (descriptor !== undefined) checkInherited(descriptor, request.options);
  else if (request.options.mounter !== undefined) {
    throw new UsageError('mounter= is only for /dev/fd/N as the mount point', 'remove it');
  }
  const [label] = Object.keys(request.options.labels);
  if (label !== undefined && userNamespace() !== undefined) {
    throw new UsageError(
      `SELinux takes no ${label}= in a user namespace`,
      'remove it, or mount as root outside the namespace',
    );
  }
  const privilege = (['suid', 'dev'] as const).find((name) => request.options[name]);
  if (privilege !== undefined && process.geteuid?.() !== 0) {
    throw new UsageError(`the option ${privilege} needs root`, 'remove it, or mount as root');
  }
  return request;
}

const FIRST_FREE_DESCRIPTOR = 3;

function checkInherited(descriptor: number, { driver, exec, symfollow, labels }: MountOptions): void {
  const mountPoint = `/dev/fd/${descriptor}`;
  const forMounter = [
    ...(exec ? [] : ['noexec']),
    ...(symfollow ? [] : ['nosymfollow']),
    ...Object.keys(labels),
  ];
  if (forMounter.length > 0) {
    throw new UsageError(
      `only the mounter of ${mountPoint} can set ${forMounter.join(', ')}`,
      'give that to mount(8), and remove it here',
    );
  }
  if (driver !== 'kernel')
    throw new UsageError(`driver=${driver} cannot serve ${mountPoint}`, 'use the default driver');
  if (descriptor < FIRST_FREE_DESCRIPTOR || !isFuseDevice(descriptor)) {
    throw new UsageError(
      `${mountPoint} is not an inherited descriptor of /dev/fuse`,
      'pass one with a number of 3 or more, as with 3<>/dev/fuse in a shell',
    );
  }
}
