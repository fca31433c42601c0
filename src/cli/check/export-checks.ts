// What the session and the export's file system can do. Nothing here changes a file.
import { type ByteString, printable, utf8 } from '../../base/byte-string.ts';
import {
  type AttributeName,
  type Attributes,
  attributeMask,
  attributeNames,
} from '../../protocol/attributes.ts';
import { GETATTR, GETFH, PUTFH, READDIR } from '../../protocol/operations/names.ts';
import {
  CLOSE,
  DELEGRETURN,
  LOCKT,
  LockType,
  OPEN,
  OpenResultFlag,
  ShareAccess,
  ShareDeny,
  Want,
} from '../../protocol/operations/state.ts';
import { hasStatus, NfsError, Status } from '../../protocol/status.ts';
import { type FileHandle, FileType, ZERO_VERIFIER } from '../../protocol/types.ts';
import type { MountStatus } from '../../vfs/control/reports.ts';
import { ROOT_NODE } from '../../vfs/file-system.ts';
import { bytesText } from '../ctl/text.ts';
import { advising, type Finding, type Findings, note, ok, untried } from './report.ts';
import type { Visitor } from './visitor.ts';

const DESCRIBING: readonly AttributeName[] = [
  'supportedAttrs',
  'fhExpireType',
  'linkSupport',
  'symlinkSupport',
  'uniqueHandles',
  'caseInsensitive',
  'maxfilesize',
  'maxname',
  'maxread',
  'maxwrite',
  'owner',
];
/** What stat(2) and df(1) show, under the names of RFC 8881 section 5.7. */
const SHOWN_BY_STAT: readonly AttributeName[] = [
  'fileid',
  'mode',
  'numlinks',
  'owner',
  'ownerGroup',
  'spaceUsed',
  'timeAccess',
  'timeMetadata',
  'timeModify',
  'spaceTotal',
  'filesTotal',
];
const SLOW_TRANSFER = 32 * 1024;
const LISTING_BYTES = 8192;
const OWNER = utf8('nfs41ctl check');

const rfcName = (name: string): string => name.replace(/[A-Z]/g, '_$&').toLowerCase();

function session({ client }: Visitor): Finding {
  const { serverOwner, slots, maxRequest, maxResponse, maxOperations, lease } = client.status();
  const facts = {
    serverOwner,
    slots: slots.granted,
    maxRequest,
    maxResponse,
    maxOperations,
    leaseSeconds: lease.seconds,
  };
  const size = Math.min(maxRequest, maxResponse);
  const detail = `${slots.granted} slot${slots.granted === 1 ? '' : 's'}, ${maxOperations} operations and ${bytesText(size)} in a call, a lease of ${lease.seconds} s`;
  return slots.granted === 1 || size < SLOW_TRANSFER
    ? note(`${detail}; expect it to be slow`, facts)
    : ok(detail, facts);
}

function limits({ client }: Visitor, { maxread, maxwrite, maxname, maxfilesize }: Attributes): Finding {
  const read = Math.min(client.limits.readBytes, Number(maxread) || Infinity);
  const write = Math.min(client.limits.writeBytes, Number(maxwrite) || Infinity);
  const parts = [
    `reads of ${bytesText(read)}`,
    `writes of ${bytesText(write)}`,
    ...(maxname ? [`names of ${maxname} bytes`] : []),
    ...(maxfilesize ? [`files of ${bytesText(Number(maxfilesize))}`] : []),
  ];
  return ok(parts.join(', '), { read, write, name: maxname, fileSize: maxfilesize?.toString() });
}

function attributes({ supportedAttrs = [] }: Attributes): Finding {
  const supported = attributeNames(supportedAttrs);
  const lacking = SHOWN_BY_STAT.filter((name) => !supported.includes(name)).map(rfcName);
  const facts = { supported: supported.map(rfcName), lacking };
  return lacking.length > 0
    ? note(`lacks ${lacking.join(', ')}`, facts)
    : ok('all that stat and df show', facts);
}

function fileSystem(values: Attributes): Finding {
  const { linkSupport, symlinkSupport, caseInsensitive, fhExpireType, uniqueHandles } = values;
  const differences = [
    linkSupport === false && 'no hard links',
    symlinkSupport === false && 'no symbolic links',
    caseInsensitive && 'ignores the case of names',
    fhExpireType && 'file handles may expire',
    uniqueHandles === false && 'a file may have several handles',
  ].filter(Boolean);
  const facts = { linkSupport, symlinkSupport, caseInsensitive, fhExpireType, uniqueHandles };
  return differences.length > 0
    ? note(differences.join('; '), facts)
    : ok('links, exact names and lasting file handles', facts);
}

function owners({ owner }: Attributes, givenDomain: string | undefined): Finding {
  if (owner === undefined) return untried('the server shows none');
  const domain = /@([^@]*)$/.exec(printable(owner))?.[1];
  if (domain === undefined) return ok(/^\d+$/.test(owner) ? 'numbers' : 'names without a domain');
  const finding = note(`names in ${domain}; one that this machine lacks shows as nobody`, { domain });
  // The server's words must not become another option, or a command.
  const isAdvisable = /^[\w.-]+$/.test(domain) && domain.toLowerCase() !== givenDomain?.toLowerCase();
  return isAdvisable ? advising(`domain=${domain}`, 'owners have that domain', finding) : finding;
}

async function operations(visitor: Visitor): Promise<Finding> {
  const answer = await visitor.fileSystem.getxattr(visitor.caller, ROOT_NODE, utf8('system.nfs41.status'));
  const { extensions }: MountStatus = JSON.parse(answer.toString());
  const native = Object.keys(extensions).filter((name) => extensions[name]?.kind === 'native');
  const detail = native.join(', ') || 'none';
  // The first probes went out with the session, so all of this client's life counts.
  if (visitor.client.stats().reconnects === 0) return ok(detail, extensions);
  const finding = note(`${detail}; it hung up when asked about one`, extensions);
  return advising('noextensions', 'the server hangs up on operations that it does not know', finding);
}

function callbacks({ client }: Visitor): Finding {
  return client.hasBackchannel
    ? ok('the backchannel is up')
    : note('none, so no delegations, and a waiting lock polls');
}

interface OpenSample {
  readonly delegations: Finding;
  readonly locks: Finding;
}

/** Opens the file for reading, asks for a delegation, tests a lock without taking it, and gives all back. */
async function sample(
  { client, caller }: Visitor,
  directory: FileHandle,
  name: ByteString,
): Promise<OpenSample> {
  const user = caller.credential();
  const owner = (): { clientid: bigint; owner: ByteString } => ({ clientid: client.clientid, owner: OWNER });
  const [, { stateid, delegation, rflags }, handle] = await client.send(user, () => [
    PUTFH(directory),
    OPEN({
      seqid: 0,
      shareAccess: ShareAccess.READ | (client.hasBackchannel ? Want.READ_DELEG : Want.NO_DELEG),
      shareDeny: ShareDeny.NONE,
      owner: owner(),
      how: { kind: 'noCreate' },
      claim: { kind: 'null', name },
    }),
    GETFH(),
  ]);
  if ('stateid' in delegation)
    await client.defer(user, () => [PUTFH(handle), DELEGRETURN(delegation.stateid)]);
  const test = LOCKT({ lockType: LockType.READ, offset: 0n, length: 1n, owner: owner() });
  const outcome = await client.trySend(user, [PUTFH(handle), test]);
  await client.defer(user, () => [PUTFH(handle), CLOSE({ seqid: 0, stateid })]);
  const delegations =
    'stateid' in delegation ? ok('granted') : note('none was granted, so each open asks the server');
  if (outcome.ok || hasStatus(outcome.error, Status.DENIED)) {
    const isPosix = (rflags & OpenResultFlag.LOCKTYPE_POSIX) !== 0;
    return {
      delegations,
      locks: isPosix ? ok('byte ranges, as in POSIX') : note('the server may refuse to split or upgrade one'),
    };
  }
  if (!hasStatus(outcome.error, Status.NOTSUPP, Status.LOCK_NOTSUPP)) throw outcome.error;
  const reason = 'the server has no locks; they then hold only on this machine';
  return { delegations, locks: advising('local_lock=all', reason, note('the server has none')) };
}

/** Tries the first regular file of the directory that may be read. */
async function sampleAny(visitor: Visitor, directory: FileHandle): Promise<OpenSample | undefined> {
  const listing = READDIR({
    cookie: 0n,
    cookieVerifier: ZERO_VERIFIER,
    dircount: LISTING_BYTES,
    maxcount: LISTING_BYTES,
    attributes: attributeMask('type', 'rdattrError'),
  });
  const isRefusal = (error: unknown): boolean =>
    error instanceof NfsError && ['EACCES', 'EPERM', 'ENOENT'].includes(error.code);
  const outcome = await visitor.client.trySend(visitor.caller.credential(), [PUTFH(directory), listing]);
  if (!outcome.ok && !isRefusal(outcome.error)) throw outcome.error;
  for (const { name, attributes: values } of outcome.results[1]?.entries ?? []) {
    try {
      if (values.type === FileType.REG) return await sample(visitor, directory, name);
    } catch (error) {
      if (!isRefusal(error)) throw error;
    }
  }
  return undefined;
}

export async function checkState(findings: Findings, visitor: Visitor, directory: FileHandle): Promise<void> {
  const nothing = untried('no file in the top directory may be read; try --write');
  let found: OpenSample | undefined;
  await findings.check('delegations', async () => {
    found = await sampleAny(visitor, directory);
    return found?.delegations ?? nothing;
  });
  await findings.check('locks', async () => found?.locks ?? nothing);
}

export async function checkExport(
  findings: Findings,
  visitor: Visitor,
  root: FileHandle,
  domain: string | undefined,
): Promise<void> {
  const { client } = visitor;
  let asked: Promise<Attributes> | undefined;
  const described = (): Promise<Attributes> => {
    asked ??= client
      .send(client.machine, [PUTFH(root), GETATTR(attributeMask(...DESCRIBING))])
      .then(([, values]) => values);
    return asked;
  };
  await findings.check('session', async () => session(visitor));
  await findings.check('limits', async () => limits(visitor, await described()));
  await findings.check('attributes', async () => attributes(await described()));
  await findings.check('file system', async () => fileSystem(await described()));
  await findings.check('owners', async () => owners(await described(), domain));
  await findings.check('callbacks', async () => callbacks(visitor));
  await findings.check('optional operations', () => operations(visitor));
}
