// File handles and the names in directories (RFC 8881 section 18).

import { constants, mkdirSync, renameSync, rmdirSync, symlinkSync, unlinkSync } from 'node:fs';
import { type ByteString, bufferOf, bytesOf } from '../../base/byte-string.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { ArgsOf, ResultOf } from '../../protocol/operation.ts';
import {
  CREATE,
  type CreateType,
  GETFH,
  LINK,
  LOOKUP,
  LOOKUPP,
  PUTFH,
  PUTPUBFH,
  PUTROOTFH,
  READLINK,
  REMOVE,
  RENAME,
  RESTOREFH,
  SAVEFH,
  SECINFO,
  SECINFO_NO_NAME,
  type Secinfo,
  SecinfoStyle,
} from '../../protocol/operations/names.ts';
import { Status } from '../../protocol/status.ts';
import { type ChangeInfo, FileType } from '../../protocol/types.ts';
import { AUTH_SYS } from '../../rpc/message.ts';
import { linkInto, linkText, makeNode } from '../../sys/files/file-calls.ts';
import { type Context, type Handler, handler } from '../context.ts';
import { checkName } from '../files/export.ts';
import type { ExportFile } from '../files/export-file.ts';
import { May, owns, requireAccess, requireUnlink } from '../files/permissions.ts';
import { checkSettable, initializeNewFile, requireCreatable } from '../files/write-attributes.ts';
import { refuse, unless } from '../refusal.ts';

const FORMATS = {
  block: constants.S_IFBLK,
  character: constants.S_IFCHR,
  socket: constants.S_IFSOCK,
  fifo: constants.S_IFIFO,
  regular: constants.S_IFREG,
} as const;

export function lookUp(context: Context, directory: ExportFile, name: ByteString): ExportFile {
  requireAccess(context.caller, directory.requireDirectory().stat(), May.EXECUTE);
  return context.hold(context.server.files.child(directory, name));
}

export function lookUpIfThere(
  context: Context,
  directory: ExportFile,
  name: ByteString,
): ExportFile | undefined {
  return unless([Status.NOENT], () => lookUp(context, directory, name));
}

function make(directory: ExportFile, name: ByteString, type: CreateType): void {
  if (type.kind === 'directory') mkdirSync(directory.entry(name), 0o700);
  else if (type.kind === 'symlink') symlinkSync(bufferOf(type.target), directory.entry(name));
  else if (type.kind === 'attributeDirectory' || type.kind === 'namedAttribute') refuse(Status.BADTYPE);
  else
    makeNode(
      directory.descriptor,
      name,
      FORMATS[type.kind] | 0o600,
      'device' in type ? type.device : undefined,
    );
}

function unlink(directory: ExportFile, name: ByteString, file: ExportFile): void {
  (file.type === FileType.DIR ? rmdirSync : unlinkSync)(directory.entry(name));
}

/** Makes a name that the caller has just found free, and moves to the new file. */
export function create(context: Context, name: ByteString, type: CreateType, values: Attributes): ChangeInfo {
  const { caller, server, file: directory } = context;
  context.requireWritable();
  const directoryStats = directory.stat();
  requireCreatable(caller, directoryStats, values);
  if ('device' in type && caller.uid !== 0) refuse(Status.PERM);
  return context.change(directory, () => {
    make(directory, name, type);
    const file = context.hold(server.files.child(directory, name));
    // A local rename(2) or link(2) may have put another file there between the create and this open.
    const { uid, nlink } = file.stat();
    if (Number(uid) !== process.geteuid?.() || (file.type !== FileType.DIR && nlink > 1n))
      refuse(Status.EXIST);
    try {
      initializeNewFile(caller, directoryStats, file, values);
    } catch (error) {
      unlink(directory, name, file);
      throw error;
    }
    context.unsynced.add(file);
    context.moveTo(file);
  });
}

/** Before a file loses or gains a name: its link count and ctime change, and its opens may be unreclaimed. */
function prepareRelink({ server, client }: Context, file: ExportFile): void {
  if (file.type !== FileType.REG) return;
  server.grace.requireOver();
  server.delegations.recallConflicting(client, file, true);
}

function rename(context: Context, { oldName, newName }: ArgsOf<typeof RENAME>): ResultOf<typeof RENAME> {
  const { caller, server, savedFile: from, file: to } = context;
  if (from.type !== FileType.DIR || to.type !== FileType.DIR) refuse(Status.NOTDIR);
  checkName(newName);
  context.requireWritable();
  const file = lookUp(context, from, oldName);
  const victim = lookUpIfThere(context, to, newName);
  const [source, target] = [server.changes.unchanged(from), server.changes.unchanged(to)];
  if (victim === file) return { source, target };
  requireUnlink(caller, from.stat(), file.stat());
  requireAccess(caller, to.stat(), May.WRITE | May.EXECUTE);
  if (file.type === FileType.DIR && from !== to) requireAccess(caller, file.stat(), May.WRITE);
  if (victim) {
    requireUnlink(caller, to.stat(), victim.stat());
    prepareRelink(context, victim);
  }
  prepareRelink(context, file);
  const relinked = [file, victim ?? file].map((one) => ({ one, before: server.changes.of(one) }));
  renameSync(from.entry(oldName), to.entry(newName));
  for (const { one, before } of relinked) server.changes.movePast(one, before);
  source.after = server.changes.movePast(from, source.before);
  target.after = server.changes.movePast(to, target.before);
  server.files.placed(file, to, newName);
  if (victim) server.files.unlinked(victim);
  context.unsynced.add(from).add(to);
  return { source, target };
}

function putRoot(context: Context): void {
  context.moveTo(context.hold(context.server.files.root.retain()));
}

/** It uses up the current file handle (section 2.6.3.1.1.8). */
function flavors(context: Context): Secinfo[] {
  context.current = undefined;
  return [{ flavor: AUTH_SYS }];
}

function parentOf(context: Context): ExportFile {
  requireAccess(context.caller, context.file.requireDirectory().stat(), May.EXECUTE);
  return context.hold(context.server.files.parent(context.file));
}

export const nameHandlers: readonly Handler[] = [
  handler(PUTROOTFH, putRoot),
  handler(PUTPUBFH, putRoot),
  handler(PUTFH, (context, handle) => context.moveTo(context.hold(context.server.files.byHandle(handle)))),
  handler(GETFH, ({ server, file }) => server.files.handleOf(file.key)),
  handler(SAVEFH, (context) => {
    context.saved = context.current ?? refuse(Status.NOFILEHANDLE);
  }),
  handler(RESTOREFH, (context) => {
    context.current = context.saved ?? refuse(Status.NOFILEHANDLE);
  }),
  handler(LOOKUP, (context, name) => context.moveTo(lookUp(context, context.file, name))),
  handler(LOOKUPP, (context) => context.moveTo(parentOf(context))),

  handler(SECINFO, (context, name) => {
    lookUp(context, context.file, name);
    return flavors(context);
  }),
  handler(SECINFO_NO_NAME, (context, style) => {
    if (!context.current) refuse(Status.NOFILEHANDLE);
    if (style === SecinfoStyle.PARENT) parentOf(context);
    else if (style !== SecinfoStyle.CURRENT_FH) refuse(Status.INVAL);
    return flavors(context);
  }),

  handler(READLINK, ({ file }) =>
    file.type === FileType.LNK ? bytesOf(linkText(file.descriptor)) : refuse(Status.WRONG_TYPE),
  ),

  handler(CREATE, (context, { type, name, attributes }) => {
    if (type.kind === 'regular') refuse(Status.BADTYPE);
    if (type.kind === 'symlink' && (type.target === '' || type.target.includes('\0'))) refuse(Status.INVAL);
    const attrset = checkSettable(attributes, context.minorVersion);
    if (attributes.size !== undefined) refuse(Status.INVAL);
    if (lookUpIfThere(context, context.file, name)) refuse(Status.EXIST);
    return { changeInfo: create(context, name, type, attributes), attrset };
  }),

  handler(LINK, (context, name) => {
    const { caller, server, savedFile: file, file: directory } = context;
    if (file.type === FileType.DIR) refuse(Status.ISDIR);
    if (lookUpIfThere(context, directory, name)) refuse(Status.EXIST);
    context.requireWritable();
    requireAccess(caller, directory.stat(), May.WRITE);
    // As with the kernel's protected_hardlinks: nobody pins a file that is not theirs to change.
    if (!owns(caller, file.stat())) requireAccess(caller, file.stat(), May.READ | May.WRITE);
    server.delegations.recallConflicting(context.client, file, true);
    return context.change(directory, () => {
      server.changes.during(file, () => linkInto(file.descriptor, directory.descriptor, name));
    });
  }),

  handler(REMOVE, (context, name) => {
    const { caller, server, file: directory } = context;
    context.requireWritable();
    const file = lookUp(context, directory, name);
    requireUnlink(caller, directory.stat(), file.stat());
    prepareRelink(context, file);
    return context.change(directory, () => {
      server.changes.during(file, () => unlink(directory, name, file));
      server.files.unlinked(file);
    });
  }),

  handler(RENAME, rename),
];
