// What the server holds that no open file accounts for: releases not yet sent, OPENs that were on their way,
// and silly names. A successor clears them up before it serves.

import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { hasErrno } from '../../base/errors.ts';
import type { Description, Request } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { CLOSE, DELEGRETURN, FREE_STATEID, LOCKU } from '../../protocol/operations/state.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Mount } from '../../vfs/calls/mount.ts';
import { stateOf } from '../../vfs/data/server-io.ts';
import type { DeferredRelease, FileState, SillyName } from '../../vfs/inodes/inode.ts';
import { lookupOnServer } from '../../vfs/names/lookup.ts';
import { noteSillyRename } from '../../vfs/names/removal.ts';
import type { OpenOwner } from '../../vfs/server/open-owners.ts';
import { closeOpenOf, closeUnreadOpen } from '../../vfs/state/open-fallbacks.ts';
import { type Journal, Kind, Ledger } from '../journal/journal.ts';
import { type CredentialRow, credentialOf, credentialRow } from './credentials.ts';
import type { Servers } from './nodes.ts';

const RELEASES: readonly Description[] = [CLOSE, DELEGRETURN, FREE_STATEID, LOCKU];

type Place = [server: string, clientid: bigint, FileHandle, CredentialRow];
type ReleaseRow = readonly [...Place, opcode: number, args: unknown];
type OwnerRow = readonly [...Place, name: ByteString];
type SillyRow = readonly [node: number, directory: number, name: ByteString, CredentialRow];

export class Leftovers {
  private readonly mount: Mount;
  private readonly servers: Servers;
  private readonly releases: Ledger<object, ReleaseRow>;
  private readonly owners: Ledger<object, OwnerRow>;
  private readonly sillyNames: Ledger<ByteString, SillyRow>;
  private readonly inherited: { releases: ReleaseRow[]; owners: OwnerRow[]; sillyNames: SillyRow[] };

  constructor(journal: Journal, mount: Mount, servers: Servers) {
    this.mount = mount;
    this.servers = servers;
    this.releases = new Ledger(journal, Kind.release);
    this.owners = new Ledger(journal, Kind.owner);
    this.sillyNames = new Ledger(journal, Kind.sillyName);
    const [releases, owners, sillyNames] = [
      this.releases.inherit(),
      this.owners.inherit(),
      this.sillyNames.inherit(),
    ];
    this.inherited = { releases, owners, sillyNames };
    for (const row of releases) this.releases.put(row, row);
    for (const row of owners) this.owners.put(row, row);
    for (const row of sillyNames) this.sillyNames.put(row[2], row);
  }

  release({ inode }: FileState, release: DeferredRelease, pending: boolean): void {
    const { operation, args } = release.request;
    // A layout is forgotten instead.
    if (!pending || !RELEASES.includes(operation)) this.releases.drop(release);
    else {
      const { server, fileHandle } = inode;
      const user = credentialRow(release.credential);
      this.releases.put(release, [
        server.key,
        server.client.clientid,
        fileHandle,
        user,
        operation.code,
        args,
      ]);
    }
  }

  opening(
    server: FileState['inode']['server'],
    owner: OpenOwner,
    file?: FileHandle,
    credential?: Credential,
  ): void {
    if (!file || !credential) this.owners.drop(owner);
    else {
      const key = server.key;
      this.owners.put(owner, [key, server.client.clientid, file, credentialRow(credential), owner.name]);
    }
  }

  sillyName({ inode }: FileState, { directory, name, credential }: SillyName): void {
    this.sillyNames.put(name, [inode.node, directory.node, name, credentialRow(credential)]);
  }

  sillyNameGone(name: ByteString): void {
    this.sillyNames.drop(name);
  }

  addDelegation(key: string, fileHandle: FileHandle, other: ByteString, user: CredentialRow): void {
    const { clientid } = this.servers(key).client;
    const row: ReleaseRow = [key, clientid, fileHandle, user, DELEGRETURN.code, { seqid: 0, other }];
    this.inherited.releases.push(row);
    this.releases.put(row, row);
  }

  /** Call it once that server's old session is settled. */
  async clearUp(serverKey: string): Promise<void> {
    const { inherited, mount } = this;
    const releases = inherited.releases.filter(([key]) => key === serverKey);
    const owners = inherited.owners.filter(([key]) => key === serverKey);
    const sillyNames = inherited.sillyNames.filter(
      ([, node]) => (mount.inodes.find(node)?.server.key ?? '') === serverKey,
    );
    const releasing = releases.map(async (row) => {
      const [key, clientid, fileHandle, user, opcode, args] = row;
      const { client } = this.servers(key);
      const request = {
        operation: RELEASES.find(({ code }) => code === opcode),
        args,
        optional: false,
      } as Request;
      const sent = client.defer(credentialOf(user), () =>
        client.clientid === clientid ? [PUTFH(fileHandle), request] : [],
      );
      queueMicrotask(() => client.flushDeferred());
      await sent;
      this.releases.drop(row);
    });
    const closing = owners.map(async (row) => {
      const [key, clientid, fileHandle, user, name] = row;
      const server = this.servers(key);
      const inode = mount.inodes.withHandle(fileHandle, key);
      if (server.client.clientid === clientid) {
        if (inode) await closeOpenOf(mount, inode, credentialOf(user), name);
        else await closeUnreadOpen(server, credentialOf(user), fileHandle, name, { kind: 'fh' });
      }
      this.owners.drop(row);
    });
    await Promise.all([...releasing, ...closing]);
    await Promise.all(sillyNames.map((row) => this.findSillyName(row)));
  }

  /** It was recorded before the rename, which may never have run. */
  private async findSillyName([node, parent, name, user]: SillyRow): Promise<void> {
    const { mount } = this;
    const [inode, directory] = [mount.inodes.find(node), mount.inodes.find(parent)];
    const credential = credentialOf(user);
    const found =
      directory &&
      (await lookupOnServer(mount, credential, directory, name).catch((error: unknown) =>
        hasErrno(error, 'ESTALE') ? undefined : inode,
      ));
    if (found) await noteSillyRename(mount, credential, stateOf(mount, inode ?? found), directory, name);
    else this.sillyNames.drop(name);
  }
}
