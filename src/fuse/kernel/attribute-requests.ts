// Requests about attributes, plain and extended.
import type { AttributeChanges, FileSystem } from '../../vfs/file-system.ts';
import {
  ACCESS_IN,
  FATTR,
  GETATTR_FH,
  GETATTR_IN,
  GETXATTR_IN,
  GETXATTR_OUT,
  SETATTR_IN,
  SETXATTR_IN,
  STATX_IN,
} from './abi.ts';
import { encodeAttributes, encodeStatfs, encodeStatx, NANOSECONDS } from './encoders.ts';
import type { Incoming, Outgoing } from './message.ts';
import { type FuseHandlers, type FuseRequest, noBody } from './request.ts';

function decodeChanges(body: Incoming): AttributeChanges {
  const valid = body.u32(SETATTR_IN.valid);
  const time = (secondsAt: number, nanosecondsAt: number): bigint =>
    body.i64(secondsAt) * NANOSECONDS + BigInt(body.u32(nanosecondsAt));
  const changes: AttributeChanges = {};
  if (valid & FATTR.MODE) changes.mode = body.u32(SETATTR_IN.mode) & 0o7777;
  if (valid & FATTR.UID) changes.uid = body.u32(SETATTR_IN.uid);
  if (valid & FATTR.GID) changes.gid = body.u32(SETATTR_IN.gid);
  if (valid & FATTR.SIZE) changes.size = body.u64(SETATTR_IN.size);
  if (valid & FATTR.ATIME_NOW) changes.atime = 'now';
  else if (valid & FATTR.ATIME) changes.atime = time(SETATTR_IN.atime, SETATTR_IN.atimensec);
  if (valid & FATTR.MTIME_NOW) changes.mtime = 'now';
  else if (valid & FATTR.MTIME) changes.mtime = time(SETATTR_IN.mtime, SETATTR_IN.mtimensec);
  return changes;
}

function encodeXattrSize(reply: Outgoing, size: number): void {
  reply.add(GETXATTR_OUT.SIZE);
  reply.u32(GETXATTR_OUT.size, size);
}

/** With no room, the caller asks how much it would need. */
function replyXattr(request: FuseRequest, room: number, value: Buffer): void {
  if (room === 0) request.reply(encodeXattrSize, value.length);
  else if (value.length > room) request.refuse('ERANGE');
  else request.replyData([value]);
}

export function attributeHandlers(fileSystem: FileSystem): FuseHandlers {
  return {
    GETATTR(request, body): void {
      const handle = body.u32(GETATTR_IN.getattr_flags) & GETATTR_FH ? body.id(GETATTR_IN.fh) : undefined;
      request.answer(fileSystem.getattr(request, request.node, handle), encodeAttributes);
    },
    /** Linux 6.6 sends it in place of GETATTR when the caller wants the birth time. */
    STATX(request, body): void {
      const handle = body.u32(STATX_IN.getattr_flags) & GETATTR_FH ? body.id(STATX_IN.fh) : undefined;
      request.answer(fileSystem.getattr(request, request.node, handle), encodeStatx);
    },
    SETATTR(request, body): void {
      const handle = body.u32(SETATTR_IN.valid) & FATTR.FH ? body.id(SETATTR_IN.fh) : undefined;
      const call = fileSystem.setattr(request, request.node, decodeChanges(body), handle);
      request.answer(call, encodeAttributes, () => fileSystem.unheard(request.node));
    },
    ACCESS(request, body): void {
      request.answer(fileSystem.access(request, request.node, body.u32(ACCESS_IN.mask)), noBody);
    },
    STATFS(request): void {
      request.answer(fileSystem.statfs(request, request.node), encodeStatfs);
    },
    GETXATTR(request, body): void {
      const room = body.u32(GETXATTR_IN.size);
      const call = fileSystem.getxattr(request, request.node, body.name(GETXATTR_IN.SIZE));
      if (call instanceof Promise) request.when(call, (value) => replyXattr(request, room, value));
      else replyXattr(request, room, call);
    },
    LISTXATTR(request, body): void {
      const room = body.u32(GETXATTR_IN.size);
      request.when(fileSystem.listxattr(request, request.node), (names) =>
        replyXattr(request, room, Buffer.from(names.map((name) => `${name}\0`).join(''), 'latin1')),
      );
    },
    SETXATTR(request, body): void {
      const name = body.name(SETXATTR_IN.SIZE);
      const value = Buffer.from(body.bytes(SETXATTR_IN.SIZE + name.length + 1, body.u32(SETXATTR_IN.size)));
      const flags = body.u32(SETXATTR_IN.flags);
      request.answer(fileSystem.setxattr(request, request.node, name, value, flags), noBody);
    },
    REMOVEXATTR(request, body): void {
      request.answer(fileSystem.removexattr(request, request.node, body.name(0)), noBody);
    },
  };
}
