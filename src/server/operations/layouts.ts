// The metadata server's operations of pNFS (RFC 8881 sections 18.40 and 18.42 to 18.44). A layout covers a whole file.
import type { ArgsOf, ResultOf } from '../../protocol/operation.ts';
import {
  DeviceNotice,
  filesDevice,
  filesLayout,
  GETDEVICEINFO,
  IoMode,
  LAYOUTCOMMIT,
  LAYOUTGET,
  LAYOUTRETURN,
  LayoutType,
} from '../../protocol/operations/layouts.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import { bitmapOf, intersection, MAX_UINT64, type Stateid, splitTime } from '../../protocol/types.ts';
import { setTimes, truncateTo } from '../../sys/files/file-calls.ts';
import { encode } from '../../xdr/codec.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { Striping } from '../pnfs/striping.ts';
import { refuse } from '../refusal.ts';
import type { HeldState, LayoutState } from '../state/client.ts';
import { advance, lookUp } from '../state/states.ts';
import { checkExtent, requireIoAccess } from './io-admission.ts';

/** What comes with a body in the counts of LAYOUTGET and GETDEVICEINFO. */
const SEGMENT_FRAME = 32;
const DEVICE_FRAME = 8;

function stripingFor({ server }: Context, type: number): Striping {
  const striping = server.settings.striping ?? refuse(Status.NOTSUPP);
  return type === LayoutType.FILES ? striping : refuse(Status.UNKNOWN_LAYOUTTYPE);
}

/** Calls about one layout may overlap, so its seqid may be old, but never 0 (section 12.5.3). */
function stateFor(context: Context, given: Stateid): HeldState {
  const stateid = context.resolve(given);
  const state = lookUp(context.client, { ...stateid, seqid: 0 });
  if (state.on.file !== context.file || stateid.seqid > state.seqid) refuse(Status.BAD_STATEID);
  return state.kind === 'layout' && stateid.seqid === 0 ? refuse(Status.BAD_STATEID) : state;
}

function layoutFor(context: Context, stateid: Stateid): LayoutState {
  const state = stateFor(context, stateid);
  return state.kind === 'layout' ? state : refuse(Status.BAD_STATEID);
}

function requireOpenForWriting({ server, client, file }: Context): void {
  const writes =
    server.states
      .on(file, 'open')
      .some((open) => open.client === client && open.access & ShareAccess.WRITE) ||
    server.states.on(file, 'delegation').some((held) => held.client === client && held.write);
  if (!writes) refuse(Status.OPENMODE);
}

function getLayout(context: Context, args: ArgsOf<typeof LAYOUTGET>): ResultOf<typeof LAYOUTGET> {
  const { server, client, file } = context;
  const { iomode, type, offset, length, minLength } = args;
  const striping = stripingFor(context, type);
  if (!file.stat().isFile()) refuse(Status.WRONG_TYPE);
  if (iomode !== IoMode.READ && iomode !== IoMode.RW) refuse(Status.BADIOMODE);
  const overflows = (bytes: bigint): boolean => bytes !== MAX_UINT64 && offset + bytes > MAX_UINT64;
  if (length === 0n || length < minLength || overflows(length) || overflows(minLength)) refuse(Status.INVAL);
  server.grace.admit(client, false);
  stateFor(context, args.stateid);
  if (iomode === IoMode.RW) requireOpenForWriting(context);
  const held = server.layouts.heldBy(client, file);
  if (held?.recall) refuse(Status.RECALLCONFLICT);
  if (!held && !server.states.hasRoom(client)) refuse(Status.LAYOUTUNAVAILABLE);
  const body = encode(filesLayout, striping.layout(server.layouts.deviceId, server.files.handleOf(file.key)));
  if (body.length + SEGMENT_FRAME > args.maxCount) refuse(Status.TOOSMALL);
  const { session, slot, slotid } = context.sequence;
  const grantedBy = { sessionId: session.id, slotid, sequenceid: slot.sequenceid };
  const layout = held ?? server.states.add(file, { kind: 'layout', client, iomodes: new Set(), grantedBy });
  layout.grantedBy = grantedBy;
  layout.iomodes.add(iomode);
  return {
    returnOnClose: striping.returnOnClose,
    stateid: context.setStateid(advance(layout)),
    segments: [{ offset: 0n, length: MAX_UINT64, iomode, type, body }],
  };
}

function commitLayout(context: Context, args: ArgsOf<typeof LAYOUTCOMMIT>): ResultOf<typeof LAYOUTCOMMIT> {
  const { server, client } = context;
  const { offset, length, lastWriteOffset, timeModify } = args;
  stripingFor(context, args.type);
  const file = context.file.requireRegular();
  context.requireWritable();
  server.grace.admit(client, args.reclaim);
  if (args.reclaim) requireIoAccess(context, file, ShareAccess.WRITE);
  else if (!layoutFor(context, args.stateid).iomodes.has(IoMode.RW)) refuse(Status.BADLAYOUT);
  if (lastWriteOffset !== undefined && (lastWriteOffset < offset || lastWriteOffset - offset >= length))
    refuse(Status.INVAL);
  const end = (lastWriteOffset ?? -1n) + 1n;
  checkExtent(0n, end);
  const grows = end > server.layouts.shownSize(file);
  server.layouts.keepingSize(file, end, () =>
    context.change(file, () => {
      if (end > file.stat().size) truncateTo(file.writer, end);
      setTimes(file.descriptor, 'omit', timeModify === undefined ? 'now' : splitTime(timeModify));
    }),
  );
  return { newSize: grows ? end : undefined };
}

function returnLayout(context: Context, args: ArgsOf<typeof LAYOUTRETURN>): Stateid | undefined {
  const { server, client } = context;
  const { iomode, what } = args;
  stripingFor(context, args.type);
  if (iomode < IoMode.READ || iomode > IoMode.ANY) refuse(Status.BADIOMODE);
  if (args.reclaim) return void server.grace.admit(client, true);
  const giveUp = (layout: LayoutState): void => {
    if (iomode === IoMode.ANY) layout.iomodes.clear();
    else layout.iomodes.delete(iomode);
    if (layout.iomodes.size === 0) server.states.remove(layout);
  };
  if (what.kind !== 'file') {
    const device = what.kind === 'fsid' ? context.file.stat().dev : undefined;
    for (const layout of server.layouts.allOf(client)) {
      if (!layout.revocation && (device === undefined || layout.on.file.stat().dev === device))
        giveUp(layout);
    }
    return undefined;
  }
  const layout = layoutFor(context, what.stateid);
  // After the return of a part, the client still holds the rest.
  if (what.offset === 0n && what.length === MAX_UINT64) giveUp(layout);
  return layout.iomodes.size > 0 ? context.setStateid(advance(layout)) : undefined;
}

export const layoutHandlers: readonly Handler[] = [
  handler(LAYOUTGET, getLayout),
  handler(LAYOUTCOMMIT, commitLayout),
  handler(LAYOUTRETURN, returnLayout),

  handler(GETDEVICEINFO, (context, { deviceId, type, maxCount, notifyTypes }) => {
    const { layouts } = context.server;
    const body = encode(filesDevice, stripingFor(context, type).device());
    if (deviceId !== layouts.deviceId) refuse(Status.NOENT);
    const needed = body.length + DEVICE_FRAME;
    if (maxCount > 0 && maxCount < needed) refuse(Status.TOOSMALL, needed);
    const notification = intersection(notifyTypes, bitmapOf(Object.values(DeviceNotice)));
    layouts.subscriptions.set(context.client, notification);
    // A count of 0 only changes the notifications.
    return { type, body: maxCount > 0 ? body : Buffer.alloc(0), notification };
  }),
];
