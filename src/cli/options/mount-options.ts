import type { Advice } from '../../base/advice.ts';
import type { Flavor } from '../../rpc/auth/flavor.ts';
import type { Address } from '../mount/source.ts';
import type { LogLevel } from '../stream-log.ts';

export const FLAVOURS = ['sys', 'krb5', 'krb5i', 'krb5p', 'none'] as const;

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** The parsed `-o`, with its defaults. Times are in milliseconds; `undefined` lets the mount choose. */
export class MountOptions {
  minorVersion: 1 | 2 | undefined;
  transport: 'tcp' | 'rdma' = 'tcp';
  family: 4 | 6 | undefined;
  address: string | undefined;
  port: number | undefined;
  privilegedPort: boolean | undefined;
  connections = 1;
  trunk: readonly Address[] = [];
  backchannel: 'shared' | 'dedicated' = 'shared';
  slots: number | undefined;

  recovery: 'hard' | 'soft' | 'softerr' = 'hard';
  timeout = 60_000;
  retransmissions = 2;
  retry: number | undefined;
  background = false;
  linger = 10_000;

  flavours: readonly Flavor[] | undefined;
  transportSecurity: 'none' | 'tls' | 'mtls' = 'none';
  tls: { ca?: string; cert?: string; key?: string; name?: string } = {};
  domain: string | undefined;
  permissions: 'kernel' | 'server' | undefined;
  uid: number | undefined;
  gid: number | undefined;
  allowOther = false;
  namespaceIds: 'outside' | 'inside' = 'outside';
  mounter: 'inside' | 'outside' | undefined;

  rsize = MIB;
  wsize = MIB;
  cacheSize = 256 * MIB;
  attributeCache = true;
  acregmin = 3_000;
  acregmax = 60_000;
  acdirmin = 30_000;
  acdirmax = 60_000;
  closeToOpen = true;
  lookupCache: 'all' | 'positive' | 'none' = 'all';
  /** No option sets it: see `FileSystemSettings`. */
  existsFor: number | undefined;
  sync = false;
  localLock: 'none' | 'flock' | 'posix' | 'all' = 'none';
  delegations = true;
  maxDelegations = 4096;
  guessing = true;
  pnfs = true;
  extensions = true;
  advice: Advice = 0;
  adviceFile: string | undefined;
  tag: bigint | undefined;

  driver: 'kernel' | 'fuse-native' = 'kernel';
  readOnly = false;
  suid = false;
  dev = false;
  exec = true;
  symfollow = true;
  /** SELinux labels, by the name of their option. */
  labels: Record<string, string> = {};
  logLevel: LogLevel = 'info';
  logFile: string | undefined;
  sloppy = false;
}

/** Whether every call goes out as one identity. */
export function hasFixedIds({ uid, gid }: MountOptions): boolean {
  return uid !== undefined || gid !== undefined;
}

export function portOf(options: MountOptions): number {
  return options.port ?? (options.transport === 'rdma' ? 20049 : 2049);
}

/** For how long a server that is not up is waited for. */
export function retryTimeOf(options: MountOptions): number {
  return options.retry ?? (options.background ? 10_000 : 2) * 60_000;
}
