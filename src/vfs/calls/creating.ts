// create: an OPEN by name that makes the file, or finds it (RFC 8881 sections 18.16.3 and 18.16.4).
import { constants } from 'node:fs';
import { type ByteString, bytesOf } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import { type Attributes, attributeNames } from '../../protocol/attributes.ts';
import { optional, type ResultOf } from '../../protocol/operation.ts';
import { type ACCESS, GETFH, PUTFH } from '../../protocol/operations/names.ts';
import type { CreateHow } from '../../protocol/operations/state.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { XdrError } from '../../xdr/reader.ts';
import { rememberAccess } from '../attributes/access.ts';
import { requireAccess } from '../attributes/revalidate.ts';
import { dropData } from '../attributes/trust.ts';
import { stateOf } from '../data/server-io.ts';
import type { Opened } from '../file-system.ts';
import { stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { changeName, creationMode, directoryChanged } from '../names/directory-changes.ts';
import { admit, knownChild, lookupOnServer } from '../names/lookup.ts';
import { confirmTwin, possibleTwin } from '../names/twins.ts';
import { ASK_ATTRIBUTES, THEN_ACCESS, THEN_ATTRIBUTES } from '../server/common-requests.ts';
import type { OpenForm } from '../server/volume.ts';
import { closeLateOpen } from '../state/deferred-releases.ts';
import { acceptDelegation, wantsDelegation, yieldTwinsDelegation } from '../state/delegations.ts';
import {
  closeUnreadOpen,
  type Fallbacks,
  watchForLostState,
  withFallbacks,
} from '../state/open-fallbacks.ts';
import { type OpenResult, openRequest, shareAccessOf, wishOf } from '../state/open-request.ts';
import type { Mount } from './mount.ts';
import { finish, open, readingRights, register, truncateOpened } from './opening.ts';
import { settleOwedTimes } from './set-attributes.ts';

const { O_EXCL, O_TRUNC } = constants;
/** How long the times of an exclusive create wait for the file's first write. */
const TIMES_OWED_FOR = 100;
const TO_CREATE: Fallbacks = [['WANT_NO_DELEG']];
const TO_CREATE_EXCLUSIVELY: Fallbacks = [['EXCLUSIVE4_1'], ...TO_CREATE, ['EXCLUSIVE4_1', 'WANT_NO_DELEG']];

interface Creation {
  readonly credential: Credential;
  readonly directory: Inode;
  readonly name: ByteString;
  readonly flags: number;
  readonly mode: number;
  readonly umask: number;
  readonly handle: number;
  readonly unique: number | undefined;
  /** What was sent last, and whether a first run of it may have died with the session. */
  how?: CreateHow;
  repeated: boolean;
}

type Created = [
  unknown,
  OpenResult,
  FileHandle,
  Attributes,
  ResultOf<typeof ACCESS> | undefined,
  unknown,
  Attributes | undefined,
];

/**
 * The verifier tells our file from another's even after a restart has emptied the reply cache.
 * Both halves differ from one create to the next, in case a server keeps only one.
 */
function verifierOf({ salt }: Mount, handle: number): [number, number] {
  return [(salt + handle) % 2 ** 31, (Math.floor(salt / 2 ** 17) + handle) % 2 ** 31];
}

/** GUARDED4 has no verifier, so a time stands in for it. Whole, even seconds survive on any file system. */
function markOf(mount: Mount, handle: number): bigint {
  return BigInt(2 ** 29 + 2 * (verifierOf(mount, handle)[1] % 2 ** 29)) * 1_000_000_000n;
}

function createHow(mount: Mount, creation: Creation, lacking: ReadonlySet<OpenForm>): CreateHow {
  const { directory, flags, mode, umask, handle } = creation;
  const { volume } = directory;
  const plain = creationMode(mode, umask, volume.info.supported);
  if (!(flags & O_EXCL)) return { kind: 'unchecked', attributes: plain };
  const attributes = creationMode(mode, umask, volume.info.exclusiveCreate);
  // A file must never exist with a wider mode than was asked for, so the mode outranks the verifier.
  const guarded = lacking.has('EXCLUSIVE4_1') || volume.server.client.hasPersistentSession;
  if (guarded || Object.keys(attributes).length < Object.keys(plain).length) {
    const timeModifySet = { kind: 'client', time: markOf(mount, handle) } as const;
    return { kind: 'guarded', attributes: volume.settable({ ...plain, timeModifySet }) };
  }
  const verifier = Buffer.alloc(8);
  for (const [index, word] of verifierOf(mount, handle).entries()) verifier.writeUInt32BE(word, 4 * index);
  return { kind: 'exclusive41', verifier: bytesOf(verifier), attributes };
}

async function sendCreate(
  mount: Mount,
  creation: Creation,
  lacking: ReadonlySet<OpenForm>,
): Promise<Created> {
  const { credential, directory, name, flags } = creation;
  const { server } = directory;
  const witness = mount.inodes.journal?.witness(directory, name);
  // The verifier of a first run that may have made the file.
  const first = witness?.mayHaveRun ? witness.how : undefined;
  const how =
    first && !(first.kind === 'exclusive41' && lacking.has('EXCLUSIVE4_1'))
      ? first
      : createHow(mount, creation, lacking);
  creation.repeated ||= how === first;
  const owner = server.openOwners.creator(credential);
  const inDirectory = PUTFH(directory.fileHandle);
  const claim = { kind: 'null', name } as const;
  const undo = ([, opened, fileHandle]: Partial<Created>): void =>
    closeLateOpen(server, credential, fileHandle, opened);
  const mayHaveRun = (): void => {
    creation.repeated = true;
  };
  creation.how = how;
  const outcome = await server.client.trySend(
    credential,
    () => [
      inDirectory,
      openRequest(
        server,
        owner,
        shareAccessOf(flags),
        claim,
        wishOf(lacking, wantsDelegation(mount, server)),
        how,
      ),
      GETFH(),
      ASK_ATTRIBUTES,
      THEN_ACCESS,
      optional(inDirectory),
      THEN_ATTRIBUTES,
    ],
    { late: undo, mayHaveRun, witness },
  );
  if (outcome.ok) {
    const [, opened, fileHandle, attributes] = outcome.results;
    server.noteLockType(opened);
    const twin = flags & O_EXCL ? undefined : possibleTwin(mount, directory.volume, fileHandle, attributes);
    if (twin)
      await confirmTwin(mount, credential, twin, fileHandle, attributes).catch((error: unknown) => {
        undo(outcome.results);
        throw error;
      });
    return outcome.results;
  }
  const [, opened, fileHandle] = outcome.results;
  const isUnread = fileHandle === undefined && (opened || outcome.error instanceof XdrError);
  if (!isUnread) undo(outcome.results);
  else if (!knownChild(mount, directory, name)?.state?.opens.size)
    await closeUnreadOpen(server, credential, directory.fileHandle, owner, claim);
  throw outcome.error;
}

/** For a file that the create did not get an open of its own for. */
async function openInstead(
  mount: Mount,
  { credential, flags, unique }: Creation,
  inode: Inode,
): Promise<Opened> {
  mount.inodes.hold(inode);
  try {
    return await open(mount, credential, inode, flags, { unique });
  } finally {
    // The file holds it by now, unless the open failed.
    mount.inodes.forget(inode, 1);
  }
}

/** After EXIST: the file that an earlier run of a GUARDED4 create has made, if it is that. */
async function findMarked(mount: Mount, creation: Creation): Promise<Inode | undefined> {
  const { credential, directory, name, how, repeated } = creation;
  if (!repeated || how?.kind !== 'guarded') return undefined;
  const inode = await lookupOnServer(mount, credential, directory, name);
  const mark = how.attributes.timeModifySet;
  return inode?.isRegular && mark?.kind === 'client' && inode.mtime === mark.time ? inode : undefined;
}

function oweTimes(mount: Mount, { credential }: Creation, inode: Inode, handle: number): void {
  const file = mount.files.get(handle);
  if (!file || !inode.volume.has('timeModifySet')) return;
  file.state.timesOwed = credential;
  file.state.journal?.state(file.state);
  file.timesDue = mount.clock.after(
    TIMES_OWED_FOR,
    () => void inode.server.tasks.run('set times', settleOwedTimes(mount, file.state)),
  );
}

export async function create(
  mount: Mount,
  credential: Credential,
  directory: Inode,
  name: ByteString,
  flags: number,
  mode: number,
  umask: number,
  unique?: number,
): Promise<{ inode: Inode; opened: Opened }> {
  directory.volume.checkName(name);
  const handle = mount.inodes.nextHandle();
  const creation: Creation = {
    credential,
    directory,
    name,
    flags,
    mode,
    umask,
    handle,
    unique,
    repeated: false,
  };
  const exclusive = (flags & O_EXCL) !== 0;
  const sent = stamp(mount.clock);
  const { openOwners } = directory.server;
  const closed = openOwners.beginCreate();
  const checked = watchForLostState(directory.server);
  let results: Created;
  try {
    results = (await changeName(mount, directory, name, undefined, () =>
      withFallbacks(directory, exclusive ? TO_CREATE_EXCLUSIVELY : TO_CREATE, (lacking) =>
        sendCreate(mount, creation, lacking),
      ),
    )) as Created;
  } catch (error) {
    // Another client has put something else there, which the kernel finds when it walks the path again.
    if (hasStatus(error, Status.SYMLINK, Status.WRONG_TYPE)) throw new ErrnoError('ESTALE');
    const inode = hasStatus(error, Status.EXIST) ? await findMarked(mount, creation) : undefined;
    if (!inode) throw error;
    const opened = await openInstead(mount, creation, inode);
    oweTimes(mount, creation, inode, opened.handle);
    return { inode, opened };
  } finally {
    openOwners.endCreate(closed);
  }
  const [, result, fileHandle, attributes, access, , directoryAttributes] = results;
  directoryChanged(mount, directory, result.changeInfo, directoryAttributes, sent);
  const inode = admit(mount, directory, name, fileHandle, attributes, sent, true);
  rememberAccess(inode, credential, access, sent);
  const state = stateOf(mount, inode);
  if (inode.freshness.unverified) dropData(mount, inode, 'open_after_write');
  // A server need not take a stateid under another handle than that of its OPEN (RFC 8881 section 9.9).
  if (mount.inodes.twins.inodeOf(fileHandle, inode.server.key)) {
    closeLateOpen(inode.server, credential, fileHandle, result);
    return { inode, opened: await openInstead(mount, creation, inode) };
  }
  const owner = openOwners.created(inode, openOwners.creator(credential), result.stateid, closed);
  const file = owner && register(mount, handle, state, credential, flags, { stateid: result.stateid, owner });
  acceptDelegation(mount, state, credential, checked(result).delegation);
  if (!file) return { inode, opened: await openInstead(mount, creation, inode) };
  if (exclusive) oweTimes(mount, creation, inode, handle);
  const existed = !exclusive && (inode.size > 0n || attributeNames(result.attrset).length === 0);
  const opened = await finish(mount, file, async () => {
    if (!existed) return;
    await yieldTwinsDelegation(mount, inode);
    // Who makes a file may read it whatever its mode, and some servers never say which attributes they set.
    const surely = inode.size > 0n || result.changeInfo.before === result.changeInfo.after;
    if (surely && readingRights(flags)) await requireAccess(mount, inode, credential, readingRights(flags));
    if (flags & O_TRUNC) await truncateOpened(mount, file, unique);
  });
  return { inode, opened };
}
