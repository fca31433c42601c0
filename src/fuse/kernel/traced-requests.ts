// Describes requests to the tracer. None of this runs while nobody watches.
import { constants as fileConstants } from 'node:fs';
import { constants } from 'node:os';
import { CONTROL_PREFIX } from '../../vfs/control/arguments.ts';
import type { Place, RequestTracer, Span, TracedRequest } from '../../vfs/trace-hooks.ts';
import {
  COPY_FILE_RANGE_IN,
  CREATE_IN,
  FALLOCATE_IN,
  GETXATTR_IN,
  LINK_IN,
  LSEEK_IN,
  MKDIR_IN,
  MKNOD_IN,
  OPCODE,
  READ_IN,
  RELEASE_IN,
  RENAME_IN,
  RENAME2_IN,
  WRITE_CACHE,
  WRITE_IN,
} from './abi.ts';
import type { Incoming } from './message.ts';
import { FuseRequest } from './request.ts';
import type { WaitingRequests } from './waiting-requests.ts';

type Name = keyof typeof OPCODE;
type Details = (body: Incoming, node: number) => Partial<TracedRequest>;

const NOT_CALLS: readonly string[] = ['INIT', 'DESTROY', 'FORGET', 'BATCH_FORGET', 'INTERRUPT'];
/** The others go by FUSE's name. */
const SYSTEM_CALLS: Partial<Record<Name, string>> = {
  FLUSH: 'close',
  GETATTR: 'stat',
  STATX: 'stat',
  READDIRPLUS: 'readdir',
  RENAME2: 'rename',
  FSYNCDIR: 'fsync',
};
const NAMES = new Map<number, Name>(
  (Object.keys(OPCODE) as Name[])
    .filter((name) => !NOT_CALLS.includes(name))
    .map((name) => [OPCODE[name], name]),
);

const named =
  (at: number): Details =>
  (body, node) => ({ place: { node, name: body.name(at) } });

const renamed =
  (at: number): Details =>
  (body, node) => {
    const name = body.name(at);
    const target: Place = { node: body.id(RENAME_IN.newdir), name: body.name(at + name.length + 1) };
    return { place: { node, name }, target };
  };

function transfer(body: Incoming, fields: typeof READ_IN | typeof WRITE_IN): Partial<TracedRequest> {
  return {
    handle: body.id(fields.fh),
    offset: body.u64(fields.offset),
    size: body.u32(fields.size),
    direct: (body.u32(fields.flags) & fileConstants.O_DIRECT) !== 0,
  };
}

const DETAILS: Partial<Record<Name, Details>> = {
  LOOKUP: named(0),
  UNLINK: named(0),
  RMDIR: named(0),
  SYMLINK: named(0),
  CREATE: named(CREATE_IN.SIZE),
  MKDIR: named(MKDIR_IN.SIZE),
  MKNOD: named(MKNOD_IN.SIZE),
  RENAME: renamed(RENAME_IN.SIZE),
  RENAME2: renamed(RENAME2_IN.SIZE),
  LINK: (body, node) => ({
    place: { node: body.id(LINK_IN.oldnodeid) },
    target: { node, name: body.name(LINK_IN.SIZE) },
  }),
  READ: (body) => transfer(body, READ_IN),
  WRITE: (body) => ({
    ...transfer(body, WRITE_IN),
    byKernel: (body.u32(WRITE_IN.write_flags) & WRITE_CACHE) !== 0,
  }),
  RELEASE: (body) => ({ handle: body.id(RELEASE_IN.fh), byKernel: true }),
  LSEEK: (body) => ({ offset: body.i64(LSEEK_IN.offset) }),
  FALLOCATE: (body) => ({
    offset: body.u64(FALLOCATE_IN.offset),
    size: Number(body.u64(FALLOCATE_IN.length)),
  }),
  COPY_FILE_RANGE: (body) => ({
    target: { node: body.id(COPY_FILE_RANGE_IN.nodeid_out) },
    offset: body.u64(COPY_FILE_RANGE_IN.off_in),
    size: Number(body.u64(COPY_FILE_RANGE_IN.len)),
  }),
};

/** Without a `body`, the request was already waiting, and only its header is left. */
export function beginSpan(tracer: RequestTracer, request: FuseRequest, body?: Incoming): Span | undefined {
  const { opcode, node, uid, pid } = request;
  const name = NAMES.get(opcode);
  if (!name) return undefined;
  // A watcher would otherwise see its own polls.
  if (name === 'GETXATTR' && body?.name(GETXATTR_IN.SIZE).startsWith(CONTROL_PREFIX)) return undefined;
  const span = tracer.begin({
    call: SYSTEM_CALLS[name] ?? name.toLowerCase(),
    uid,
    threadId: pid,
    place: { node },
    ...(body ? DETAILS[name]?.(body, node) : { partial: true }),
  });
  if (!span || name !== 'LOOKUP') return span;
  // A missing name is answered with a number: the time for which the kernel may remember that.
  return { end: (errno, count) => span.end(count === undefined ? errno : constants.errno.ENOENT) };
}

/** A mount is often looked at only once it hangs, and then no new request may come. */
export function traceWaiting(tracer: RequestTracer, waiting: WaitingRequests): void {
  tracer.onWatch(() => {
    for (const request of waiting.all())
      if (request instanceof FuseRequest) request.span ??= beginSpan(tracer, request);
  });
}
