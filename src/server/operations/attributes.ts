// The operations that read, compare and set attributes (RFC 8881 sections 18.1, 18.7, 18.23 and 18.30).
import {
  type AttributeName,
  type Attributes,
  attributeNames,
  attributes,
} from '../../protocol/attributes.ts';
import type { ArgsOf, ResultOf } from '../../protocol/operation.ts';
import {
  ACCESS,
  Access,
  type DirectoryEntry,
  directoryEntry,
  GETATTR,
  NVERIFY,
  READDIR,
  SETATTR,
  VERIFY,
} from '../../protocol/operations/names.ts';
import { Status } from '../../protocol/status.ts';
import { FileType, ZERO_VERIFIER } from '../../protocol/types.ts';
import { encode } from '../../xdr/codec.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { FIRST_COOKIE } from '../files/listing.ts';
import { May, may, requireAccess } from '../files/permissions.ts';
import { checkReadable, readAttributes } from '../files/read-attributes.ts';
import { checkSettable, namesOf, requireSettable, writeAttributes } from '../files/write-attributes.ts';
import { refuse, statusOf } from '../refusal.ts';
import { admitIo } from './io-admission.ts';

const KEPT_BY_HOLDER: readonly AttributeName[] = ['change', 'size', 'timeModify', 'timeMetadata'];
/** The operation's number and status, the verifier, the end of the list and eof. */
const READDIR_FRAME = 24;

/** Takes in what the holder of a write delegation has not sent yet (section 10.4.3). */
async function attributesOf(
  context: Context,
  file: ExportFile,
  names: readonly AttributeName[],
): Promise<Attributes> {
  const { server, client } = context;
  const held = server.states.on(file, 'delegation').find(({ write }) => write);
  const asksHolder = held && held.client !== client && names.some((name) => KEPT_BY_HOLDER.includes(name));
  const view = asksHolder ? await server.delegations.getattrFromHolder(held) : undefined;
  const values = readAttributes(context, file, names);
  if (view) {
    // Only the reply gets these times: the holder may yet set the file's own, as `cp -p` does.
    const now = BigInt(Date.now()) * 1_000_000n;
    if (values.size !== undefined) values.size = view.size ?? values.size;
    if (values.timeModify !== undefined) values.timeModify = now;
    if (values.timeMetadata !== undefined) values.timeMetadata = now;
  }
  context.show?.(values, file);
  if (held?.client === client && values.change !== undefined) held.knownChange = values.change;
  return values;
}

async function matches(context: Context, expected: Attributes): Promise<boolean> {
  const names = namesOf(expected, context.minorVersion);
  checkReadable(names);
  if (names.includes('rdattrError')) refuse(Status.INVAL);
  return encode(attributes, await attributesOf(context, context.file, names)).equals(
    encode(attributes, expected),
  );
}

async function readDirectory(
  context: Context,
  args: ArgsOf<typeof READDIR>,
): Promise<ResultOf<typeof READDIR>> {
  const { server, caller, file: directory } = context;
  if (directory.type !== FileType.DIR) refuse(Status.NOTDIR);
  const names = attributeNames(args.attributes);
  checkReadable(names);
  const stats = directory.stat();
  requireAccess(caller, stats, May.READ);
  const cookie = Number(args.cookie);
  if ((cookie > 0 && cookie < FIRST_COOKIE) || !Number.isSafeInteger(cookie)) refuse(Status.BAD_COOKIE);
  // Without the right to search the directory, a caller gets what readdir(3) would give.
  const withheld =
    !may(caller, stats, May.EXECUTE) &&
    names.some((name) => !['type', 'fileid', 'mountedOnFileid', 'rdattrError'].includes(name));
  let room = Math.min(args.maxcount + 8, context.room) - READDIR_FRAME;
  if (room < 0) refuse(Status.TOOSMALL);
  const entries: DirectoryEntry[] = [];
  for (const listed of server.listings.after(directory, server.changes.of(directory, stats), cookie)) {
    let file: ExportFile | undefined;
    let values: Attributes;
    try {
      if (withheld) refuse(Status.ACCESS);
      file = server.files.child(directory, listed.name);
      values = await attributesOf(context, file, names);
    } catch (error) {
      const status = statusOf(error);
      if (status === Status.NOENT) continue;
      if (status === undefined || status === Status.DELAY || !names.includes('rdattrError')) throw error;
      values = { rdattrError: status };
    } finally {
      file?.release();
    }
    const entry = { cookie: BigInt(listed.cookie), name: listed.name, attributes: values };
    room -= 4 + encode(directoryEntry, entry).length;
    if (room < 0 && entries.length === 0) refuse(Status.TOOSMALL);
    if (room < 0) return { cookieVerifier: ZERO_VERIFIER, entries, eof: false };
    entries.push(entry);
  }
  return { cookieVerifier: ZERO_VERIFIER, entries, eof: true };
}

export const attributeHandlers: readonly Handler[] = [
  handler(ACCESS, ({ server, caller, file, minorVersion }, asked) => {
    const stats = file.stat();
    const needs: [number, number][] = [[Access.READ, May.READ]];
    if (file.type === FileType.DIR) {
      needs.push(
        [Access.LOOKUP, May.EXECUTE],
        [Access.MODIFY | Access.EXTEND | Access.DELETE, May.WRITE | May.EXECUTE],
      );
    } else needs.push([Access.EXECUTE, May.EXECUTE], [Access.MODIFY | Access.EXTEND, May.WRITE]);
    if (minorVersion === 2)
      needs.push([Access.XAREAD | Access.XALIST, May.READ], [Access.XAWRITE, May.WRITE]);
    // A read-only export still lets a client write to a device or a FIFO, which changes no file.
    const frozen =
      server.settings.readOnly && (stats.isFile() || stats.isDirectory() || stats.isSymbolicLink());
    const result = { supported: 0, access: 0 };
    for (const [bits, wanted] of needs) {
      result.supported |= bits & asked;
      if (may(caller, stats, wanted) && !(frozen && wanted & May.WRITE)) result.access |= bits & asked;
    }
    return result;
  }),

  handler(GETATTR, (context, mask) => {
    const names = attributeNames(mask);
    checkReadable(names);
    return attributesOf(context, context.file, names);
  }),
  handler(VERIFY, async (context, expected) => {
    if (!(await matches(context, expected))) refuse(Status.NOT_SAME);
  }),
  handler(NVERIFY, async (context, expected) => {
    if (await matches(context, expected)) refuse(Status.SAME);
  }),
  handler(READDIR, readDirectory),

  handler(SETATTR, (context, { stateid, attributes: values }) => {
    const { server, caller, file } = context;
    const attrset = checkSettable(values, context.minorVersion);
    context.requireWritable();
    requireSettable(caller, file.stat(), values);
    if (values.size !== undefined) admitIo(context, stateid, 'write');
    server.delegations.recallConflicting(context.client, file, true);
    if (attrset.length > 0) context.change(file, () => writeAttributes(caller, file, values));
    return attrset;
  }),
];
