// Requests that find, make, remove and list names.
import { type ByteString, bufferOf } from '../../base/byte-string.ts';
import type { Entry, FileSystem, KernelNotifier, Listed } from '../../vfs/file-system.ts';
import { decodeDevice } from '../device-number.ts';
import {
  BATCH_FORGET_IN,
  DIRENT,
  ENTRY_OUT,
  FORGET_IN,
  FORGET_ONE,
  LINK_IN,
  MKDIR_IN,
  MKNOD_IN,
  READ_IN,
  RELEASE_IN,
  RENAME_IN,
  RENAME2_IN,
} from './abi.ts';
import { REPLY_CAPACITY } from './device.ts';
import { encodeEntry, encodeOpened } from './encoders.ts';
import type { Incoming, Outgoing } from './message.ts';
import { type FuseHandlers, type FuseRequest, noBody } from './request.ts';

/** From the S_IFMT bits to a dirent's DT_ value. */
const TYPE_SHIFT = 12;

function direntSize(name: ByteString): number {
  return (DIRENT.SIZE + name.length + 7) & ~7;
}

function encodeDirent(reply: Outgoing, listed: Listed): void {
  const at = reply.add(direntSize(listed.name));
  reply.u64(at + DIRENT.ino, listed.ino);
  reply.u64(at + DIRENT.off, listed.next);
  reply.u32(at + DIRENT.namelen, listed.name.length);
  reply.u32(at + DIRENT.type, listed.type >>> TYPE_SHIFT);
  reply.name(at + DIRENT.SIZE, listed.name);
}

function list(fileSystem: FileSystem, request: FuseRequest, body: Incoming, plus: boolean): void {
  const names: Listed[] = [];
  const entries: (Entry | undefined)[] = [];
  let room = Math.min(body.u32(READ_IN.size), REPLY_CAPACITY);
  const accept = (listed: Listed): boolean => {
    room -= direntSize(listed.name) + (plus ? ENTRY_OUT.SIZE : 0);
    if (room < 0 || request.answered) return false;
    names.push(listed);
    if (plus) entries.push(listed.entry());
    return true;
  };
  // Names that came before a failure hold references, so they go out; the next request meets the failure.
  const listing = fileSystem.readdir(body.id(READ_IN.fh), body.u64(READ_IN.offset), accept).catch((error) => {
    if (names.length === 0) throw error;
  });
  const encode = (reply: Outgoing): void => {
    for (const [index, listed] of names.entries()) {
      if (plus) encodeEntry(reply, entries[index] ?? 0);
      encodeDirent(reply, listed);
    }
  };
  request.answer(listing, encode, () => {
    for (const entry of entries) if (entry) fileSystem.forget(entry.node, 1);
  });
}

export function nameHandlers(fileSystem: FileSystem, kernel: KernelNotifier): FuseHandlers {
  const giveBack = (entry: Entry | number): void => {
    if (typeof entry !== 'number') fileSystem.forget(entry.node, 1);
  };
  const answerMade = (request: FuseRequest, name: ByteString, call: Promise<Entry>): void =>
    request.answer(call, encodeEntry, (entry) => {
      giveBack(entry);
      void kernel.invalidateName(request.node, name);
    });
  const remove = (call: 'unlink' | 'rmdir', request: FuseRequest, name: ByteString): void => {
    const removing = fileSystem[call](request, request.node, name);
    request.answer(removing, noBody, () => void kernel.invalidateName(request.node, name));
  };
  const rename = (request: FuseRequest, body: Incoming, namesAt: number, flags: number): void => {
    const newParent = body.id(RENAME_IN.newdir);
    const name = body.name(namesAt);
    const newName = body.name(namesAt + name.length + 1);
    request.answer(fileSystem.rename(request, request.node, name, newParent, newName, flags), noBody, () => {
      void kernel.invalidateName(request.node, name);
      void kernel.invalidateName(newParent, newName);
    });
  };

  return {
    LOOKUP(request, body): void {
      request.answer(fileSystem.lookup(request, request.node, body.name(0)), encodeEntry, giveBack);
    },
    FORGET(request, body): void {
      fileSystem.forget(request.node, body.id(FORGET_IN.nlookup));
    },
    BATCH_FORGET(_request, body): void {
      const end = BATCH_FORGET_IN.SIZE + body.u32(BATCH_FORGET_IN.count) * FORGET_ONE.SIZE;
      for (let at = BATCH_FORGET_IN.SIZE; at < end; at += FORGET_ONE.SIZE) {
        fileSystem.forget(body.id(at + FORGET_ONE.nodeid), body.id(at + FORGET_ONE.nlookup));
      }
    },
    READLINK(request): void {
      request.when(fileSystem.readlink(request, request.node), (target) =>
        request.replyData([bufferOf(target)]),
      );
    },
    MKNOD(request, body): void {
      const name = body.name(MKNOD_IN.SIZE);
      const [mode, umask] = [body.u32(MKNOD_IN.mode), body.u32(MKNOD_IN.umask)];
      const device = decodeDevice(body.u32(MKNOD_IN.rdev));
      answerMade(request, name, fileSystem.mknod(request, request.node, name, mode, umask, device));
    },
    MKDIR(request, body): void {
      const name = body.name(MKDIR_IN.SIZE);
      const [mode, umask] = [body.u32(MKDIR_IN.mode), body.u32(MKDIR_IN.umask)];
      answerMade(request, name, fileSystem.mkdir(request, request.node, name, mode, umask));
    },
    SYMLINK(request, body): void {
      const name = body.name(0);
      answerMade(request, name, fileSystem.symlink(request, request.node, name, body.name(name.length + 1)));
    },
    LINK(request, body): void {
      const name = body.name(LINK_IN.SIZE);
      answerMade(request, name, fileSystem.link(request, body.id(LINK_IN.oldnodeid), request.node, name));
    },
    UNLINK: (request, body): void => remove('unlink', request, body.name(0)),
    RMDIR: (request, body): void => remove('rmdir', request, body.name(0)),
    RENAME: (request, body): void => rename(request, body, RENAME_IN.SIZE, 0),
    RENAME2: (request, body): void => rename(request, body, RENAME2_IN.SIZE, body.u32(RENAME2_IN.flags)),
    OPENDIR(request): void {
      request.endWalk();
      request.answer(
        fileSystem.opendir(request, request.node),
        (reply, handle) => encodeOpened(reply, { handle, keepCache: false, direct: false }),
        (handle) => fileSystem.releasedir(handle),
      );
    },
    READDIR: (request, body): void => list(fileSystem, request, body, false),
    READDIRPLUS: (request, body): void => list(fileSystem, request, body, true),
    /** The server has made each change to a directory stable before it answered. */
    FSYNCDIR: (request): void => request.replyEmpty(),
    RELEASEDIR(request, body): void {
      fileSystem.releasedir(body.id(RELEASE_IN.fh));
      request.replyEmpty();
    },
  };
}
