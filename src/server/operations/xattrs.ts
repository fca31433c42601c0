// Extended attributes (RFC 8276 section 8.4), kept in the file's own `user.` attributes.
import type { ByteString } from '../../base/byte-string.ts';
import {
  GETXATTR,
  LISTXATTRS,
  REMOVEXATTR,
  SETXATTR,
  SetXattrOption,
} from '../../protocol/operations/xattr.ts';
import { Status } from '../../protocol/status.ts';
import type { ChangeInfo } from '../../protocol/types.ts';
import { readXattr, removeXattr, writeXattr, xattrNames } from '../../sys/files/file-calls.ts';
import { padding } from '../../xdr/writer.ts';
import { type Context, type Handler, handler } from '../context.ts';
import { May, Mode, owns, requireAccess } from '../files/permissions.ts';
import { LIMITS } from '../limits.ts';
import { refuse } from '../refusal.ts';

const PREFIX = 'user.';
/** The cookie, the count and eof. */
const LIST_FRAME = 16;

function fullName(name: ByteString): ByteString {
  if (name === '' || name.includes('\0')) refuse(Status.INVAL);
  if (PREFIX.length + name.length > LIMITS.name) refuse(Status.NAMETOOLONG);
  return (PREFIX + name) as ByteString;
}

function change(context: Context, action: (descriptor: number) => void): ChangeInfo {
  const { server, caller, client, file } = context;
  context.requireWritable();
  const stats = file.stat();
  requireAccess(caller, stats, May.WRITE);
  if (stats.isDirectory() && Number(stats.mode) & Mode.STICKY && !owns(caller, stats)) refuse(Status.PERM);
  server.delegations.recallConflicting(client, file, true);
  return context.change(file, () => action(file.descriptor));
}

export const xattrHandlers: readonly Handler[] = [
  handler(GETXATTR, ({ caller, file }, name) => {
    requireAccess(caller, file.stat(), May.READ);
    return readXattr(file.descriptor, fullName(name));
  }),

  handler(SETXATTR, (context, { option, name, value }) => {
    if (option > SetXattrOption.REPLACE) refuse(Status.INVAL);
    const full = fullName(name);
    // The three options have the numbers of setxattr's flags.
    return change(context, (descriptor) => writeXattr(descriptor, full, value, option));
  }),

  handler(REMOVEXATTR, (context, name) => {
    const full = fullName(name);
    return change(context, (descriptor) => removeXattr(descriptor, full));
  }),

  handler(LISTXATTRS, ({ caller, file, room }, { cookie, maxcount }) => {
    requireAccess(caller, file.stat(), May.READ);
    const all = xattrNames(file.descriptor)
      .filter((name) => name.startsWith(PREFIX))
      .sort();
    if (cookie > all.length) refuse(Status.BAD_COOKIE);
    const rest = all.slice(Number(cookie)).map((name) => name.slice(PREFIX.length) as ByteString);
    let left = Math.min(maxcount, room - 8) - LIST_FRAME;
    const names = rest.filter((name) => {
      left -= 4 + name.length + padding(name.length);
      return left >= 0;
    });
    if (left < 0 && names.length === 0) refuse(Status.TOOSMALL);
    return { cookie: cookie + BigInt(names.length), names, eof: names.length === rest.length };
  }),
];
