import type { Advice } from '../../base/advice.ts';
import type { Address } from '../mount/source.ts';
import type { LogLevel } from '../stream-log.ts';

export const FLAVOURS = ['sys', 'krb5', 'krb5i', 'krb5p', 'none'] as const;

export type Flavour = (typeof FLAVOURS)[number];

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** What `-o` comes to. Times are in milliseconds, and `undefined` leaves the choice to the mount. */
export interface MountOptions {
  minorVersion: 1 | 2 | undefined;
  transport: 'tcp' | 'rdma';
  family: 4 | 6 | undefined;
  port: number | undefined;
  privilegedPort: boolean | undefined;
  connections: number;
  trunk: readonly Address[];
  backchannel: 'shared' | 'dedicated';
  slots: number | undefined;

  recovery: 'hard' | 'soft' | 'softerr';
  timeout: number;
  retransmissions: number;
  retry: number | undefined;
  background: boolean;
  linger: number;

  flavours: readonly Flavour[] | undefined;
  transportSecurity: 'none' | 'tls' | 'mtls';
  tls: { ca?: string; cert?: string; key?: string; name?: string };
  domain: string | undefined;
  permissions: 'kernel' | 'server' | undefined;

  rsize: number;
  wsize: number;
  cacheSize: number;
  attributeCache: boolean;
  acregmin: number;
  acregmax: number;
  acdirmin: number;
  acdirmax: number;
  closeToOpen: boolean;
  lookupCache: 'all' | 'positive' | 'none';
  sync: boolean;
  localLock: 'none' | 'flock' | 'posix' | 'all';
  delegations: boolean;
  extensions: boolean;
  advice: Advice;
  tag: bigint | undefined;

  driver: 'kernel' | 'fuse-native';
  readOnly: boolean;
  suid: boolean;
  dev: boolean;
  exec: boolean;
  symfollow: boolean;
  logLevel: LogLevel;
  logFile: string | undefined;
  sloppy: boolean;
}

export function defaultOptions(): MountOptions {
  return {
    minorVersion: undefined,
    transport: 'tcp',
    family: undefined,
    port: undefined,
    privilegedPort: undefined,
    connections: 1,
    trunk: [],
    backchannel: 'shared',
    slots: undefined,

    recovery: 'hard',
    timeout: 60_000,
    retransmissions: 2,
    retry: undefined,
    background: false,
    linger: 10_000,

    flavours: undefined,
    transportSecurity: 'none',
    tls: {},
    domain: undefined,
    permissions: undefined,

    rsize: MIB,
    wsize: MIB,
    cacheSize: 256 * MIB,
    attributeCache: true,
    acregmin: 3_000,
    acregmax: 60_000,
    acdirmin: 30_000,
    acdirmax: 60_000,
    closeToOpen: true,
    lookupCache: 'all',
    sync: false,
    localLock: 'none',
    delegations: true,
    extensions: true,
    advice: 0,
    tag: undefined,

    driver: 'kernel',
    readOnly: false,
    suid: false,
    dev: false,
    exec: true,
    symfollow: true,
    logLevel: 'info',
    logFile: undefined,
    sloppy: false,
  };
}

export function portOf(options: MountOptions): number {
  return options.port ?? (options.transport === 'rdma' ? 20049 : 2049);
}

/** For how long a server that is not up is waited for. */
export function retryTimeOf(options: MountOptions): number {
  return options.retry ?? (options.background ? 10_000 : 2) * 60_000;
}
