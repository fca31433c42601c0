// What `status` and `stats` say. Everything here survives JSON, and none of it needs the server.
import { hintsOf } from '../../base/advice.ts';
import type { LogLevel } from '../../base/log.ts';
import type { CacheStats } from '../../cache/counters.ts';
import type { Client } from '../../client/client.ts';
import type { ClientStats } from '../../client/reports/statistics.ts';
import type { ClientStatus } from '../../client/reports/status.ts';
import type { Mount } from '../calls/mount.ts';
import type { Permissions } from '../file-system.ts';
import type { GuessStats } from '../guessing/guessing.ts';

export interface Restarted {
  readonly daemonPid: number;
}

export interface Remounting {
  readonly changes: boolean;
  readonly readOnly: boolean;
}

export interface RestartControls {
  status(): Pick<MountStatus, 'restarts' | 'keeperPid'>;
  restart(text: string): Promise<Restarted>;
  remount(text: string, inEffect: readonly string[]): Remounting;
}

/** What only the process of a real mount has. */
export interface DaemonControls {
  readonly log: { level: LogLevel };
  readonly restarts: RestartControls;
  /** /proc/TID/status; empty if it cannot be read. */
  threadStatus(threadId: number): string;
  /** As they would be written after -o. */
  optionsInEffect(status: MountStatus): string[];
}

import { type VolumeStatus, volumeStatus } from './volume-reports.ts';

/** The report has to fit into an extended attribute. */
const VOLUMES_SHOWN = 32;

/** What the commands need of the layers around the file system. */
export interface Controls {
  readonly client: Pick<Client, 'status' | 'stats' | 'setTag' | 'tune' | 'listenToReplies'>;
  readonly daemon?: DaemonControls | undefined;
  /** `server:/export`. */
  readonly source: string;
  readonly driver: string;
  /** What that driver cannot do. */
  readonly driverLimits: readonly string[];
  readonly security: { readonly flavor: string };
  readonly guesses?: () => GuessStats;
}

export interface MountStatus extends ClientStatus {
  readonly source: string;
  readonly servers?: ClientStats['servers'];
  readonly daemonPid: number;
  /** The process that starts the next daemon, if there is one. */
  readonly keeperPid?: number | undefined;
  /** How many daemons have served the mount before this one. */
  readonly restarts?: number;
  readonly driver: string;
  readonly driverLimits: readonly string[];
  readonly security: string;
  readonly permissions: Permissions;
  readonly permissionsReason: string;
  readonly options?: readonly string[] | undefined;
  /** How many `nfs41ctl top` and `trace` are running. */
  readonly watchers?: number;
  readonly logLevel?: LogLevel | undefined;
  readonly readOnly: boolean;
  /** `withheld`: the server has answered opens, and granted none. `off`: this mount asks for none. */
  readonly delegating?: 'granted' | 'withheld' | 'untried' | 'off';
  /** The most data in one READ and in one WRITE. */
  readonly rsize: number;
  readonly wsize: number;
  /** The root's comes first. */
  readonly fileSystems?: readonly VolumeStatus[];
  readonly advice: {
    /** From `-o advice`. */
    readonly mount: readonly string[];
    /** The latest advice that the server answered, and the hints that it said it will follow. */
    readonly last?: { readonly asked: readonly string[]; readonly taken: readonly string[] };
  };
}

export interface MountStats extends ClientStats {
  /** Whether `inlineBytes` and `directBytes` mean anything. */
  readonly overRdma: boolean;
  readonly cache: CacheStats;
  readonly guesses?: GuessStats | undefined;
  /** These three are of the present moment. */
  readonly inodes: number;
  readonly openFiles: number;
  readonly delegations: number;
}

function delegatingOf({ settings, inodes }: Mount): NonNullable<MountStatus['delegating']> {
  const { client, delegations } = inodes.root.server;
  if (!settings.delegations || !client.hasBackchannel) return 'off';
  if (delegations.granted > 0) return 'granted';
  return delegations.withheld > 0 ? 'withheld' : 'untried';
}

export function statusOf(mount: Mount, controls: Controls): MountStatus {
  const { source, driver, driverLimits, security, client, daemon } = controls;
  const { volume } = mount.inodes.root;
  const volumes = mount.inodes.allVolumes();
  const { capabilities } = volume.dataCalls;
  const { advice } = (volumes.findLast(({ dataCalls }) => dataCalls.advice.lastAnswer) ?? volume).dataCalls;
  const status = client.status();
  const { servers } = client.stats();
  const last = advice.lastAnswer && {
    asked: hintsOf(advice.lastAnswer.asked),
    taken: hintsOf(advice.lastAnswer.taken),
  };
  const report = {
    source,
    daemonPid: process.pid,
    ...daemon?.restarts.status(),
    driver,
    driverLimits,
    security: security.flavor,
    permissions: mount.permissions.checker,
    permissionsReason: mount.permissions.reason,
    readOnly: mount.settings.readOnly,
    delegating: delegatingOf(mount),
    rsize: volume.readSize,
    wsize: volume.writeSize,
    fileSystems: volumes.slice(0, VOLUMES_SHOWN).map(volumeStatus),
    ...status,
    servers,
    extensions: { ...capabilities.report(), ...status.extensions },
    advice: { mount: hintsOf(mount.settings.advice), ...(last && { last }) },
    logLevel: daemon?.log.level,
  };
  return { ...report, options: daemon?.optionsInEffect(report) };
}

export function statsOf(mount: Mount, { client, guesses }: Controls, withHistograms: boolean): MountStats {
  return {
    ...client.stats(withHistograms),
    overRdma: client.status().paths.some(({ transport }) => transport === 'rdma'),
    cache: mount.data.stats(),
    guesses: guesses?.(),
    inodes: mount.inodes.size,
    openFiles: mount.files.size,
    delegations: mount.inodes.allServers().reduce((sum, { delegations }) => sum + delegations.held.size, 0),
  };
}
