// Whether a stateid and a caller may read or write a file's data (RFC 8881 sections 8.2 and 9.1.2).
import { ShareAccess } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import { ANONYMOUS_STATEID, READ_BYPASS_STATEID, type Stateid } from '../../protocol/types.ts';
import type { Context, Cursor } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { May, may, mayReadData, owns } from '../files/permissions.ts';
import { LIMITS } from '../limits.ts';
import { refuse } from '../refusal.ts';
import type { HeldState, LayoutState } from '../state/client.ts';
import { lookUp } from '../state/states.ts';

function same(a: Stateid, b: Stateid): boolean {
  return a.seqid === b.seqid && a.other === b.other;
}

/** The state that a stateid names, which must be of this kind and on the current file. */
export function stateOf<K extends HeldState['kind']>(
  context: Context,
  stateid: Stateid,
  kind: K,
): Extract<HeldState, { kind: K }> {
  const { file } = context;
  const state = lookUp(context.client, context.resolve(stateid));
  if (state.kind !== kind || state.on.file !== file) refuse(Status.BAD_STATEID);
  return state as Extract<HeldState, { kind: K }>;
}

/** A stateid belongs to a whole client, so each user's right is checked apart from it. */
export function requireIoAccess(
  { server, caller, client }: Pick<Context, 'server' | 'caller' | 'client'>,
  file: ExportFile,
  access: number,
): void {
  const opens = server.states.on(file, 'open');
  if (opens.some((open) => open.client === client && (open.granted.get(caller.uid) ?? 0) & access)) return;
  const stats = file.stat();
  const allowed =
    (access & ShareAccess.WRITE && may(caller, stats, May.WRITE)) ||
    (access & ShareAccess.READ && mayReadData(caller, stats));
  // The owner could grant it, and may hold the file open under a delegation.
  if (!allowed && !owns(caller, stats)) refuse(Status.ACCESS);
}

export function allowsWriting(state: Exclude<HeldState, LayoutState>): boolean {
  const open = state.kind === 'lock' ? state.open : state;
  return open.kind === 'open' ? (open.access & ShareAccess.WRITE) !== 0 : open.write;
}

export function admitIo(
  context: Context,
  given: Stateid,
  use: 'read' | 'write' | 'advise',
  cursor: Cursor | undefined = context.current,
): ExportFile {
  const { server, client } = context;
  const file = (cursor ?? refuse(Status.NOFILEHANDLE)).file.requireRegular();
  const writes = use === 'write';
  const access = { read: ShareAccess.READ, write: ShareAccess.WRITE, advise: ShareAccess.BOTH }[use];
  if (writes) context.requireWritable();
  const stateid = context.resolve(given, cursor);
  const bypasses = same(stateid, READ_BYPASS_STATEID);
  if (bypasses || same(stateid, ANONYMOUS_STATEID)) {
    requireIoAccess(context, file, access);
    server.grace.requireOver();
    const denied = server.states.on(file, 'open').some((open) => open.deny & access);
    if (denied && (writes || !bypasses)) refuse(Status.LOCKED);
  } else {
    // The current stateid is taken at its latest seqid here (section 16.2.3.1.2).
    const state = lookUp(client, stateid === given ? stateid : { ...stateid, seqid: 0 });
    if (state.on.file !== file || state.kind === 'layout') refuse(Status.BAD_STATEID);
    if (writes && !allowsWriting(state)) refuse(Status.OPENMODE);
    requireIoAccess(context, file, access);
  }
  server.delegations.recallConflicting(client, file, writes);
  return file;
}

export function checkExtent(offset: bigint, length: bigint): void {
  if (offset + length > LIMITS.fileSize) refuse(Status.FBIG);
}
