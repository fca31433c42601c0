// Quirks in which attributes a server has, and in what they say (RFC 8881 section 5).
import { LRUCache } from 'lru-cache';
import { type ByteString, bufferOf } from '../../base/byte-string.ts';
import {
  type AttributeName,
  type Attributes,
  attributeMask,
  attributeNames,
} from '../../protocol/attributes.ts';
import {
  ACCESS,
  Access,
  CREATE,
  LINK,
  NVERIFY,
  REMOVE,
  RENAME,
  SETATTR,
  VERIFY,
} from '../../protocol/operations/names.ts';
import { OPEN } from '../../protocol/operations/state.ts';
import { REMOVEXATTR, SETXATTR } from '../../protocol/operations/xattr.ts';
import { Status } from '../../protocol/status.ts';
import { type Bitmap, type ChangeInfo, uncheckedTime } from '../../protocol/types.ts';
import { setTimes } from '../../sys/files/file-calls.ts';
import { systemGroups, systemUsers } from '../../sys/process/accounts.ts';
import type { Context } from '../context.ts';
import type { FileKey } from '../files/export-file.ts';
import { writeAttributes } from '../files/write-attributes.ts';
import { LIMITS } from '../limits.ts';
import { lookUpIfThere } from '../operations/names.ts';
import { verifierTimes } from '../operations/opens.ts';
import { refuse } from '../refusal.ts';
import { after, around, before, override, type Quirk, type Wrapper } from './quirk.ts';

/** Section 5.6. */
const REQUIRED: readonly AttributeName[] = [
  'supportedAttrs',
  'type',
  'fhExpireType',
  'change',
  'size',
  'linkSupport',
  'symlinkSupport',
  'namedAttr',
  'fsid',
  'uniqueHandles',
  'leaseTime',
  'rdattrError',
  'filehandle',
  'suppattrExclcreat',
];
const CHANGE_TYPE_IS_UNDEFINED = 4;
const OWNER_DOMAIN = '@localdomain';

type Keeps = (name: AttributeName) => boolean;

const filtered = (mask: Bitmap, keeps: Keeps): Bitmap => attributeMask(...attributeNames(mask).filter(keeps));

function showOnly(values: Attributes, keeps: Keeps): void {
  for (const name of Object.keys(values) as AttributeName[]) if (!keeps(name)) delete values[name];
  if (values.supportedAttrs) values.supportedAttrs = filtered(values.supportedAttrs, keeps);
  if (values.suppattrExclcreat) values.suppattrExclcreat = filtered(values.suppattrExclcreat, keeps);
}

function onOpening(change: (values: Attributes) => Attributes): Wrapper {
  return around(OPEN, (_, args, run) => {
    if (args.how.kind !== 'create' || !('attributes' in args.how.how)) return run(args);
    const how = { ...args.how.how, attributes: change(args.how.how.attributes) };
    return run({ ...args, how: { kind: 'create', how } });
  });
}

/** Passes the attributes that SETATTR, CREATE and OPEN are to set through `change`. */
function onSetting(change: (values: Attributes) => Attributes): Wrapper[] {
  return [
    around(SETATTR, (_, args, run) => run({ ...args, attributes: change(args.attributes) })),
    around(CREATE, (_, args, run) => run({ ...args, attributes: change(args.attributes) })),
    onOpening(change),
  ];
}

function onlyAttributes(keeps: Keeps): Required<Pick<Quirk, 'show' | 'wrappers'>> {
  const check = (values: Attributes): Attributes =>
    (Object.keys(values) as AttributeName[]).every(keeps) ? values : refuse(Status.ATTRNOTSUPP);
  return {
    show: (values) => showOnly(values, keeps),
    wrappers: [
      ...onSetting(check),
      ...[VERIFY, NVERIFY].map((operation) => before(operation, (_, values) => check(values))),
      after(OPEN, (_, result) => ({ ...result, attrset: filtered(result.attrset, keeps) })),
    ],
  };
}

export function requiredAttributes(): Quirk {
  const { show, wrappers } = onlyAttributes((name) => REQUIRED.includes(name));
  // No client can reset the times that hold an exclusive create's verifier.
  const tidyTimes = after(OPEN, (context, result, { how }) => {
    if (how.kind === 'create' && 'verifier' in how.how) touchModified(context);
    return result;
  });
  // Nor can any client make a program executable.
  const executable = onOpening((values) => ({ ...values, mode: 0o700 }));
  return { show, wrappers: [...wrappers, executable, restoreVerifier, tidyTimes] };
}

export const noFileCounts = (): Quirk => onlyAttributes((name) => !/^files(Avail|Free|Total)$/.test(name));

function touchModified({ server, file }: Context): void {
  server.changes.during(file, () => setTimes(file.descriptor, 'omit', 'now'));
}

/** For a server that keeps the verifier in atime alone: the handler knows a retry by both times. */
const restoreVerifier = before(OPEN, (context, { how, claim }) => {
  if (how.kind !== 'create' || !('verifier' in how.how) || claim.kind !== 'null') return;
  const [accessed, time] = verifierTimes(how.how.verifier);
  const file = lookUpIfThere(context, context.file, claim.name);
  if (file?.stat().atimeNs === accessed)
    writeAttributes(context.caller, file, { timeModifySet: { kind: 'client', time } });
});

export function verifierInAtime(): Quirk {
  const verifiers = new LRUCache<FileKey, ByteString>({ maxSize: LIMITS.states, sizeCalculation: () => 1 });
  return {
    show(values, file): void {
      const verifier = verifiers.get(file.key);
      if (!verifier || values.timeAccess !== verifierTimes(verifier)[0]) return;
      const bytes = bufferOf(verifier);
      values.timeAccess = uncheckedTime(BigInt(bytes.readInt32BE(0)), bytes.readUInt32BE(4));
    },
    wrappers: [
      restoreVerifier,
      after(OPEN, (context, result, { how }) => {
        if (how.kind !== 'create' || !('verifier' in how.how)) return result;
        verifiers.set(context.file.key, how.how.verifier);
        touchModified(context);
        return { ...result, attrset: filtered(result.attrset, (name) => name !== 'timeModify') };
      }),
    ],
  };
}

/** As section 5.9 advises, a number is refused only where there is a name for it. */
export function namedOwners(): Quirk {
  const databases = [
    ['owner', systemUsers()],
    ['ownerGroup', systemGroups()],
  ] as const;
  return {
    show(values): void {
      for (const [attribute, accounts] of databases) {
        const name = values[attribute] && accounts.nameOf(Number(values[attribute]));
        if (name) values[attribute] = (name + OWNER_DOMAIN) as ByteString;
      }
    },
    wrappers: onSetting((given) => {
      const values = { ...given };
      for (const [attribute, accounts] of databases) {
        const owner = values[attribute];
        if (owner?.endsWith(OWNER_DOMAIN)) {
          const id = accounts.idOf(owner.slice(0, -OWNER_DOMAIN.length) as ByteString);
          values[attribute] = String(id ?? refuse(Status.BADOWNER)) as ByteString;
        } else if (/^\d{1,9}$/.test(owner ?? '') && accounts.nameOf(Number(owner))) refuse(Status.BADOWNER);
      }
      return values;
    }),
  };
}

export function opaqueChange(): Quirk {
  // An odd factor maps no two values to one.
  const scramble = (change: bigint): bigint => BigInt.asUintN(64, change * 0x9e3779b97f4a7c15n);
  const info = (plain: ChangeInfo): ChangeInfo => ({
    atomic: plain.atomic,
    before: scramble(plain.before),
    after: scramble(plain.after),
  });
  return {
    show(values): void {
      if (values.change !== undefined) values.change = scramble(values.change);
      override(values, { changeAttrType: CHANGE_TYPE_IS_UNDEFINED });
    },
    wrappers: [
      after(OPEN, (_, result) => ({ ...result, changeInfo: info(result.changeInfo) })),
      after(CREATE, (_, result) => ({ ...result, changeInfo: info(result.changeInfo) })),
      after(RENAME, (_, { source, target }) => ({ source: info(source), target: info(target) })),
      after(SETXATTR, (_, result) => info(result)),
      ...[LINK, REMOVE, REMOVEXATTR].map((operation) => after(operation, (_, result) => info(result))),
    ],
  };
}

export function partialAccess(): Quirk {
  const judged = Access.READ | Access.LOOKUP | Access.MODIFY | Access.EXECUTE;
  return { wrappers: [around(ACCESS, (_, asked, run) => run(asked & judged))] };
}

export function pseudoRoot(): Quirk {
  const keeps: Keeps = (name) => !['xattrSupport', 'timeCreate', 'cloneBlksize'].includes(name);
  const readOnly = ({ file, server }: Context): void => {
    if (file === server.files.root) refuse(Status.ROFS);
  };
  return {
    show(values, file, { server }): void {
      if (file !== server.files.root) return;
      showOnly(values, keeps);
      override(values, {
        fsid: { major: 0n, minor: 0n },
        maxfilesize: 512n,
        linkSupport: false,
        symlinkSupport: false,
      });
    },
    wrappers: [
      before(CREATE, readOnly),
      before(LINK, readOnly),
      before(REMOVE, readOnly),
      before(SETATTR, readOnly),
      before(RENAME, (context) => {
        readOnly(context);
        if (context.savedFile === context.server.files.root) refuse(Status.ROFS);
      }),
      before(OPEN, (context, { how }) => {
        if (how.kind === 'create') readOnly(context);
      }),
    ],
  };
}
