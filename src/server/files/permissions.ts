// POSIX rules for the AUTH_SYS caller. The server applies them itself, so they hold with or without root.
import type { BigIntStats } from 'node:fs';
import { type Credential, userCredential } from '../../base/credential.ts';
import { Status } from '../../protocol/status.ts';
import { refuse } from '../refusal.ts';

export const May = { READ: 4, WRITE: 2, EXECUTE: 1 } as const;
export const Mode = { SETUID: 0o4000, SETGID: 0o2000, STICKY: 0o1000, GROUP_EXECUTE: 0o010 } as const;

const NOBODY = 65534;
/** To chown, this ID means "leave as it is", which would leave a new file to root. */
export const NO_ID = 0xffffffff;

export function callerOf(credential: Credential | undefined, rootSquash: boolean): Credential {
  if (!credential) return userCredential(NOBODY, NOBODY);
  const map = (id: number): number => (id === NO_ID || (rootSquash && id === 0) ? NOBODY : id);
  return userCredential(map(credential.uid), map(credential.gid), credential.groups.map(map));
}

export function inGroup(caller: Credential, gid: number): boolean {
  return caller.gid === gid || caller.groups.includes(gid);
}

export function owns(caller: Credential, stats: BigIntStats): boolean {
  return caller.uid === 0 || caller.uid === Number(stats.uid);
}

export function may(caller: Credential, stats: BigIntStats, wanted: number): boolean {
  const mode = Number(stats.mode);
  if (caller.uid === 0) return !(wanted & May.EXECUTE) || stats.isDirectory() || (mode & 0o111) !== 0;
  const shift = caller.uid === Number(stats.uid) ? 6 : inGroup(caller, Number(stats.gid)) ? 3 : 0;
  return ((mode >> shift) & wanted) === wanted;
}

/** A client must read a program to run it, so either right will do (RFC 8881 section 6.2.1.3.1). */
export function mayReadData(caller: Credential, stats: BigIntStats): boolean {
  return may(caller, stats, May.READ) || may(caller, stats, May.EXECUTE);
}

export function requireAccess(caller: Credential, stats: BigIntStats, wanted: number): void {
  if (!may(caller, stats, wanted)) refuse(Status.ACCESS);
}

export function requireUnlink(caller: Credential, directory: BigIntStats, victim: BigIntStats): void {
  requireAccess(caller, directory, May.WRITE | May.EXECUTE);
  if (Number(directory.mode) & Mode.STICKY && !owns(caller, directory) && !owns(caller, victim))
    refuse(Status.PERM);
}
