// Open files, with their stateids, delegations and unreported errors.
import type { ByteString } from '../../base/byte-string.ts';
import { ErrnoError, type ErrnoName } from '../../base/errors.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Mount } from '../../vfs/calls/mount.ts';
import { stateOf } from '../../vfs/data/server-io.ts';
import { type FileState, OpenFile } from '../../vfs/inodes/inode.ts';
import type { Delegation } from '../../vfs/server/delegation-table.ts';
import { type Journal, Kind, Table } from '../journal/journal.ts';
import { type CredentialRow, credentialOf, credentialRow } from './credentials.ts';

export type FileRow = readonly [
  handle: number,
  node: number,
  CredentialRow,
  shareAccess: number,
  direct: boolean,
  /** The `other` of its stateid, or whether the server is yet to hear of it. */
  onServer: ByteString | boolean,
  owner: ByteString | undefined,
  /** The request whose reply gave the handle to the kernel, until the kernel releases it. */
  openedBy: number | undefined,
  closing: boolean,
  openerPid: number | undefined,
  /** Its place among the file's write errors. */
  cursor: readonly number[] | undefined,
  deferred: boolean,
];

type StateRow = readonly [
  node: number,
  delegation:
    | readonly [server: string, FileHandle, other: ByteString, write: boolean, CredentialRow]
    | undefined,
  errors: readonly [count: number, reported: number, code: ErrnoName, message: string] | undefined,
  timesOwed: CredentialRow | undefined,
];

export interface RestoredFiles {
  /** Those that the kernel never got, and those that it has released. */
  readonly unclaimed: OpenFile[];
  readonly closing: OpenFile[];
  readonly delegations: Delegation<FileState>[];
  /** Of files that the kernel did not hold. */
  readonly strayDelegations: NonNullable<StateRow[1]>[];
}

export class OpenFileFacts {
  readonly files: Table<OpenFile, FileRow>;
  readonly states: Table<FileState, StateRow>;
  private readonly mount: Mount;
  private readonly openedBy = new Map<OpenFile, number>();

  constructor(journal: Journal, mount: Mount) {
    this.mount = mount;
    this.files = new Table(journal, Kind.file, (file) => this.describe(file));
    this.states = new Table(journal, Kind.state, ({ inode, delegation, writeErrors, timesOwed }) => {
      const { count, reported, latest } = writeErrors;
      const held = inode.lookups > 0;
      if (!delegation && !(held && (latest || timesOwed))) return undefined;
      return [
        inode.node,
        delegation && [
          inode.server.key,
          inode.fileHandle,
          delegation.stateid.other,
          delegation.write,
          credentialRow(delegation.credential),
        ],
        latest && [count, reported, latest.code, latest.message],
        timesOwed && credentialRow(timesOwed),
      ];
    });
  }

  handedOut(handle: number, request: number): void {
    const file = this.mount.files.get(handle);
    if (!file) return;
    this.openedBy.set(file, request);
    this.files.note(file);
  }

  restore(unanswered: ReadonlySet<number>): RestoredFiles {
    const { mount } = this;
    const restored: RestoredFiles = { unclaimed: [], closing: [], delegations: [], strayDelegations: [] };
    for (const row of this.states.inherit()) this.restoreState(row, restored);
    for (const row of this.files.inherit().sort((a, b) => a[0] - b[0])) {
      const [
        handle,
        node,
        user,
        shareAccess,
        direct,
        known,
        owner,
        openedBy,
        closing,
        pid,
        cursor,
        deferred,
      ] = row;
      // Only a file that the daemon had opened for itself can be without an inode that the kernel holds.
      const inode = mount.inodes.find(node);
      if (!inode) continue;
      const state = stateOf(mount, inode);
      const stateid = typeof known === 'string' ? { seqid: 0, other: known } : undefined;
      const onServer = stateid ?? (known ? 'local' : 'abandoned');
      const file = new OpenFile(handle, state, credentialOf(user), shareAccess, direct, onServer);
      if (stateid && owner) file.owner = state.inode.server.openOwners.restore(state.inode, owner, stateid);
      file.openerPid = pid;
      file.openDeferred = deferred;
      file.writeErrors.place = cursor ?? [0, 0, 0];
      mount.inodes.handleInUse(handle);
      mount.files.set(handle, file);
      state.add(file);
      if (shareAccess & ShareAccess.READ) mount.poller.watch(state);
      if (closing) restored.closing.push(file);
      else if (openedBy === undefined || unanswered.has(openedBy)) restored.unclaimed.push(file);
      else this.openedBy.set(file, openedBy);
    }
    return restored;
  }

  private restoreState([node, delegated, errors, timesOwed]: StateRow, restored: RestoredFiles): void {
    const inode = this.mount.inodes.find(node);
    if (!inode) {
      if (delegated) restored.strayDelegations.push(delegated);
      return;
    }
    const state = stateOf(this.mount, inode);
    state.timesOwed = timesOwed && credentialOf(timesOwed);
    if (errors) {
      const [count, reported, code, message] = errors;
      Object.assign(state.writeErrors, { count, reported, latest: new ErrnoError(code, message) });
    }
    if (delegated) {
      const [, , other, write, user] = delegated;
      // It goes back: the last daemon may have taken its recall, and the cache that it vouched for is gone.
      state.delegation = {
        state,
        stateid: { seqid: 0, other },
        ino: inode.ino,
        write,
        credential: credentialOf(user),
        phase: 'returning',
        returned: undefined,
        usedAt: 0,
        doubted: false,
        firstChange: undefined,
      };
      inode.server.delegations.add(state.delegation);
      restored.delegations.push(state.delegation);
    }
    this.states.note(state);
  }

  private describe(file: OpenFile): FileRow | undefined {
    const { handle, state, onServer } = file;
    if (!state.opens.has(file)) {
      this.openedBy.delete(file);
      return undefined;
    }
    return [
      handle,
      state.inode.node,
      credentialRow(file.credential),
      file.shareAccess,
      file.direct,
      typeof onServer === 'string' ? onServer === 'local' : onServer.other,
      file.owner?.name,
      this.openedBy.get(file),
      file.closing !== undefined,
      file.openerPid,
      state.writeErrors.count > 0 ? file.writeErrors.place : undefined,
      file.openDeferred,
    ];
  }
}
