// What a data server does (RFC 8881 sections 13.6 to 13.9). It is strict, so that a client's mistake shows.
import type { ByteString } from '../../base/byte-string.ts';
import { COMMIT, firstBytes, READ, Stable, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { IoMode } from '../../protocol/operations/layouts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import type { Stateid } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { Instance } from '../instance.ts';
import { readData, writeData } from '../operations/data.ts';
import { allowsWriting, requireIoAccess } from '../operations/io-admission.ts';
import { refuse } from '../refusal.ts';
import type { Placement, Striping } from './striping.ts';

interface Write {
  readonly stateid: Stateid;
  readonly offset: bigint;
  readonly stable: number;
  readonly data: readonly Buffer[];
}

/** `metadata` yields the metadata server, or refuses while that is stopped. */
export function dataServerHandlers(index: number, striping: Striping, metadata: () => Instance): Handler[] {
  /** The stateid is of an open, a lock or a delegation, with seqid 0, and its client holds a layout. */
  function admit(context: Context, stateid: Stateid, offset: bigint, writes: boolean): ReturnType<Placement> {
    const server = metadata();
    const { caller } = context;
    const file = context.file.requireRegular();
    const state = [...server.clients.byId.values()]
      .map((client) => client.states.get(stateid.other))
      .find(Boolean);
    if (state?.revocation) refuse(state.revocation.status);
    if (state?.on.file !== file || state.kind === 'layout' || stateid.seqid !== 0) refuse(Status.BAD_STATEID);
    const { client } = state;
    const layout = server.layouts.heldBy(client, file);
    if (!layout || (writes && !layout.iomodes.has(IoMode.RW))) refuse(Status.PNFS_NO_LAYOUT);
    if (writes && !allowsWriting(state)) refuse(Status.OPENMODE);
    requireIoAccess({ server, caller, client }, file, writes ? ShareAccess.WRITE : ShareAccess.READ);
    server.delegations.recallConflicting(client, file, writes);
    return context.current?.place?.(offset) ?? refuse(Status.NOFILEHANDLE);
  }

  /** A transfer ends with its stripe unit. */
  function read(context: Context, stateid: Stateid, at: bigint, count: bigint): ReturnType<typeof readData> {
    const { offset, room } = admit(context, stateid, at, false);
    return readData(context, context.file, offset, count < room ? count : BigInt(room));
  }

  function write(context: Context, args: Write): { count: number; committed: number } {
    const { offset, room } = admit(context, args.stateid, args.offset, true);
    const { layouts, changes } = metadata();
    const { file } = context;
    const { stable } = args;
    const data = firstBytes(args.data, room);
    const count = totalLength(data);
    const commitsLayout = stable === Stable.LAYOUT_SYNC;
    const before = changes.of(file);
    return layouts.keepingSize(file, commitsLayout && count > 0 ? offset + BigInt(count) : 0n, () => {
      const { committed } = writeData(context, file, { offset, stable, data });
      changes.movePast(file, before);
      return { count, committed: commitsLayout ? stable : committed };
    });
  }

  /** Where commits go to the metadata server, all have its verifier (section 13.7). */
  const verifierOf = ({ server }: Context): ByteString =>
    (striping.commitThroughMds ? metadata() : server).writeVerifier;

  return [
    handler(PUTFH, (context, given) => {
      const { handle, place } = striping.resolve(index, given);
      context.current = { file: context.hold(metadata().files.byHandle(handle)), stateid: undefined, place };
    }),

    handler(READ, (context, { stateid, offset, count }) => read(context, stateid, offset, BigInt(count))),

    handler(READ_WITH_ADVICE, (context, { stateid, offset, count }) => {
      const { eof, data } = read(context, stateid, offset, count);
      return { eof, flags: [], data: [data] };
    }),

    handler(WRITE, (context, args) => {
      if (args.stable > Stable.FILE_SYNC) refuse(Status.INVAL);
      return { ...write(context, args), verifier: verifierOf(context) };
    }),

    handler(WRITE_WITH_ADVICE, (context, args) => {
      if (args.stable > Stable.LAYOUT_SYNC) refuse(Status.INVAL);
      const { count, committed } = write(context, { ...args, data: args.data.flat() });
      return { count: BigInt(count), committed, flags: [] };
    }),

    handler(COMMIT, async (context) => {
      if (striping.commitThroughMds) refuse(Status.INVAL);
      context.unsynced.add(context.file.requireRegular());
      await context.sync();
      return verifierOf(context);
    }),
  ];
}
