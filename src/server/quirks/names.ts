// Quirks in names, directories and file handles (RFC 8881 sections 4 and 18).
import { isUtf8 } from 'node:buffer';
import { createHash } from 'node:crypto';
import { lstatSync, readlinkSync } from 'node:fs';
import { type ByteString, bufferOf, bytesOf, utf8 } from '../../base/byte-string.ts';
import type { ArgsOf } from '../../protocol/operation.ts';
import {
  CREATE,
  GETFH,
  LINK,
  LOOKUP,
  PUTFH,
  READDIR,
  READLINK,
  REMOVE,
  RENAME,
  SECINFO,
} from '../../protocol/operations/names.ts';
import { OPEN } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import { type FileHandle, FileType } from '../../protocol/types.ts';
import type { Context } from '../context.ts';
import { checkName, HANDLE_SIZE, namesIn } from '../files/export.ts';
import type { ExportFile } from '../files/export-file.ts';
import { lookUpIfThere } from '../operations/names.ts';
import { refuse } from '../refusal.ts';
import { after, around, before, override, type Quirk, refusing, type Wrapper } from './quirk.ts';

const FH4_VOLATILE_ANY = 2;
const HANDLE_SUFFIX_SIZE = 4;

type Respell = (directory: ExportFile, name: ByteString) => ByteString;

/** Passes the name in each operation that has one through `respell`. */
function onNames(respell: Respell): Wrapper[] {
  const plain = (context: Context, name: ByteString): ByteString => respell(context.file, name);
  return [
    around(LOOKUP, (context, name, run) => run(plain(context, name))),
    around(SECINFO, (context, name, run) => run(plain(context, name))),
    around(LINK, (context, name, run) => run(plain(context, name))),
    around(REMOVE, (context, name, run) => run(plain(context, name))),
    around(CREATE, (context, args, run) => run({ ...args, name: plain(context, args.name) })),
    around(OPEN, (context, args, run) => {
      const { claim } = args;
      return run('name' in claim ? { ...args, claim: { ...claim, name: plain(context, claim.name) } } : args);
    }),
    around(RENAME, (context, args, run) => {
      const [oldName, newName] = [respell(context.savedFile, args.oldName), plain(context, args.newName)];
      const onlyRespelled = context.savedFile === context.file && oldName === newName;
      return run({ oldName, newName: onlyRespelled ? args.newName : newName });
    }),
  ];
}

export function caseInsensitive(): Quirk {
  const folded = (name: ByteString): string => {
    if (/^[ -~]*$/.test(name)) return name.toLowerCase();
    return isUtf8(bufferOf(name)) ? utf8(bufferOf(name).toString().toLowerCase()) : name;
  };
  return {
    show: (values) => override(values, { caseInsensitive: true }),
    wrappers: onNames((directory, name) => {
      if (directory.type !== FileType.DIR) return name;
      checkName(name);
      if (lstatSync(directory.entry(name), { throwIfNoEntry: false })) return name;
      const wanted = folded(name);
      return namesIn(directory).find((other) => folded(other) === wanted) ?? name;
    }),
  };
}

export const utf8Names = (): Quirk => ({
  wrappers: onNames((_, name) => (isUtf8(bufferOf(name)) ? name : refuse(Status.INVAL))),
});

export const noLinks = (): Quirk => ({
  show: (values) => override(values, { linkSupport: false }),
  wrappers: refusing(Status.NOTSUPP, LINK),
});

function refusingTypes(...kinds: readonly ArgsOf<typeof CREATE>['type']['kind'][]): Wrapper {
  return before(CREATE, (_, { type }) => {
    if (kinds.includes(type.kind)) refuse(Status.BADTYPE);
  });
}

export const noSymlinks = (): Quirk => ({
  show: (values) => override(values, { symlinkSupport: false }),
  wrappers: [refusingTypes('symlink'), ...refusing(Status.NOTSUPP, READLINK)],
});

export const noDevices = (): Quirk => ({ wrappers: [refusingTypes('block', 'character')] });

export const noFifos = (): Quirk => ({ wrappers: [refusingTypes('fifo', 'socket')] });

export const changingCookieVerifier = (): Quirk => ({
  wrappers: [
    around(READDIR, async ({ server, file }, args, run) => {
      const change = Buffer.alloc(8);
      change.writeBigUInt64BE(server.changes.of(file));
      const cookieVerifier = bytesOf(change);
      if (args.cookie !== 0n && args.cookieVerifier !== cookieVerifier) refuse(Status.NOT_SAME);
      return { ...(await run(args)), cookieVerifier };
    }),
  ],
});

export function busyDirectories(): Quirk {
  const pathOf = (file: ExportFile): string => readlinkSync(file.path, 'latin1');
  const check = (context: Context, parent: ExportFile, name: ByteString): void => {
    const directory = parent.type === FileType.DIR ? lookUpIfThere(context, parent, name) : undefined;
    if (directory?.type !== FileType.DIR) return;
    const prefix = `${pathOf(directory)}/`;
    const opens = context.server.states.all().filter(({ kind }) => kind === 'open');
    if (opens.some(({ on }) => on.file.stat().nlink > 0n && pathOf(on.file).startsWith(prefix)))
      refuse(Status.FILE_OPEN);
  };
  return { wrappers: [before(RENAME, (context, { oldName }) => check(context, context.savedFile, oldName))] };
}

export const volatileHandles = (): Quirk => ({
  settings: { volatileHandles: true },
  show: (values) => override(values, { fhExpireType: FH4_VOLATILE_ANY }),
});

export function severalHandles(): Quirk {
  const nameBefore = ({ steps, index }: Context): ByteString | undefined => {
    const step = steps[index - 1];
    if (step?.operation === LOOKUP) return step.args as ByteString;
    const claim = step?.operation === OPEN ? (step.args as ArgsOf<typeof OPEN>).claim : undefined;
    return claim && 'name' in claim ? claim.name : undefined;
  };
  return {
    show: (values) => override(values, { uniqueHandles: false }),
    wrappers: [
      around(PUTFH, (_, handle, run) =>
        run(
          handle.length === HANDLE_SIZE + HANDLE_SUFFIX_SIZE
            ? (handle.slice(0, HANDLE_SIZE) as FileHandle)
            : handle,
        ),
      ),
      after(GETFH, (context, handle) => {
        const name = context.file.type === FileType.REG ? nameBefore(context) : undefined;
        if (name === undefined) return handle;
        const digest = createHash('sha256').update(name, 'latin1').digest();
        return (handle + bytesOf(digest, 0, HANDLE_SUFFIX_SIZE)) as FileHandle;
      }),
    ],
  };
}
