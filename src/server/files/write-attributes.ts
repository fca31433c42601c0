// What SETATTR, OPEN and CREATE may set, and by whom (RFC 8881 section 18.30).
import { type BigIntStats, chmodSync, chownSync } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import {
  type AttributeName,
  type Attributes,
  attributeMask,
  type SetTime,
} from '../../protocol/attributes.ts';
import { Status } from '../../protocol/status.ts';
import { type Bitmap, FileType, type MinorVersion, splitTime } from '../../protocol/types.ts';
import { setTimes, type TimeToSet, truncateTo } from '../../sys/files/file-calls.ts';
import { LIMITS } from '../limits.ts';
import { refuse } from '../refusal.ts';
import type { ExportFile } from './export-file.ts';
import { inGroup, May, Mode, NO_ID, owns, requireAccess } from './permissions.ts';
import { SETTABLE, SUPPORTED } from './read-attributes.ts';

const UNCHANGED = -1;

/** Owners are numbers, as is usual under AUTH_SYS (section 5.9). */
function idOf(owner: ByteString | undefined): number {
  if (owner === undefined) return UNCHANGED;
  return /^(0|[1-9]\d{0,9})$/.test(owner) && Number(owner) < NO_ID ? Number(owner) : refuse(Status.BADOWNER);
}

export function namesOf(values: Attributes, minorVersion: MinorVersion): AttributeName[] {
  const names = Object.keys(values);
  if (names.some((name) => !SUPPORTED[minorVersion].has(name))) refuse(Status.ATTRNOTSUPP);
  return names as AttributeName[];
}

/** Refuses what no caller may set. Returns the bitmap for the reply. */
export function checkSettable(values: Attributes, minorVersion: MinorVersion, allowed = SETTABLE): Bitmap {
  const names = namesOf(values, minorVersion);
  if (names.some((name) => !allowed.includes(name)) || (values.mode ?? 0) > 0o7777) refuse(Status.INVAL);
  if ((values.size ?? 0n) > LIMITS.fileSize) refuse(Status.FBIG);
  idOf(values.owner);
  idOf(values.ownerGroup);
  return attributeMask(...names);
}

function requireOwnership(caller: Credential, uid: number, gid: number, values: Attributes): void {
  const [newUid, newGid] = [idOf(values.owner), idOf(values.ownerGroup)];
  if (caller.uid === 0 || (newUid === UNCHANGED && newGid === UNCHANGED)) return;
  const keepsOwner = caller.uid === uid && [UNCHANGED, uid].includes(newUid);
  if (!keepsOwner || !([UNCHANGED, gid].includes(newGid) || inGroup(caller, newGid))) refuse(Status.PERM);
}

function withoutPrivileges(mode: number): number {
  return mode & 0o7777 & ~Mode.SETUID & ~(mode & Mode.GROUP_EXECUTE ? Mode.SETGID : 0);
}

/** A write by anyone but root ends set-user-ID. The kernel would not do that for a server that is root. */
export function dropPrivileges(caller: Credential, file: ExportFile, stats: BigIntStats = file.stat()): void {
  const mode = Number(stats.mode) & 0o7777;
  if (caller.uid !== 0 && withoutPrivileges(mode) !== mode && process.geteuid?.() === 0) {
    chmodSync(file.path, withoutPrivileges(mode));
  }
}

/** The right to set the size goes by the stateid, so it is not checked here. */
export function requireSettable(caller: Credential, stats: BigIntStats, values: Attributes): void {
  requireOwnership(caller, Number(stats.uid), Number(stats.gid), values);
  if (owns(caller, stats)) return;
  const times = [values.timeAccessSet, values.timeModifySet];
  if (values.mode !== undefined || times.some((time) => time?.kind === 'client')) refuse(Status.PERM);
  if (values.size === undefined && times.some(Boolean)) requireAccess(caller, stats, May.WRITE);
}

function timeToSet(time: SetTime | undefined): TimeToSet {
  if (!time) return 'omit';
  return time.kind === 'server' ? 'now' : splitTime(time.time);
}

export function writeAttributes(caller: Credential, file: ExportFile, values: Attributes): void {
  if (values.size !== undefined) {
    truncateTo(file.requireRegular().writer, values.size);
    dropPrivileges(caller, file);
  }
  if (values.owner !== undefined || values.ownerGroup !== undefined) {
    chownSync(file.path, idOf(values.owner), idOf(values.ownerGroup));
  }
  if (values.mode !== undefined && file.type !== FileType.LNK) {
    const keepsSetgid = caller.uid === 0 || inGroup(caller, Number(file.stat().gid));
    chmodSync(file.path, keepsSetgid ? values.mode : values.mode & ~Mode.SETGID);
  }
  if (values.timeAccessSet || values.timeModifySet) {
    setTimes(file.descriptor, timeToSet(values.timeAccessSet), timeToSet(values.timeModifySet));
  }
}

function groupOfNew(caller: Credential, directory: BigIntStats): number {
  return Number(directory.mode) & Mode.SETGID ? Number(directory.gid) : caller.gid;
}

export function requireCreatable(caller: Credential, directory: BigIntStats, values: Attributes): void {
  requireAccess(caller, directory, May.WRITE | May.EXECUTE);
  requireOwnership(caller, caller.uid, groupOfNew(caller, directory), values);
}

/** Hands a new file to its creator, where the server has the right to, and sets its first attributes. */
export function initializeNewFile(
  caller: Credential,
  directory: BigIntStats,
  file: ExportFile,
  values: Attributes,
): void {
  const isRoot = process.geteuid?.() === 0;
  if (isRoot) chownSync(file.path, caller.uid, groupOfNew(caller, directory));
  const isDirectory = file.type === FileType.DIR;
  let mode = values.mode ?? (isDirectory ? 0o700 : 0o600);
  // Nobody may leave behind a program that runs as the server's user.
  if (!isRoot && caller.uid !== process.geteuid?.()) mode = withoutPrivileges(mode);
  writeAttributes(caller, file, { ...values, mode });
  if (isDirectory && Number(directory.mode) & Mode.SETGID) chmodSync(file.path, mode | Mode.SETGID);
}
