// What a successor does with each server before it serves calls for that server's files.

import type { ByteString } from '../base/byte-string.ts';
import { sleep } from '../base/clock.ts';
import { hasErrno } from '../base/errors.ts';
import { messageOf } from '../base/log.ts';
import { CallTimeout } from '../client/compound-sender.ts';
import { revalidate } from '../vfs/attributes/revalidate.ts';
import { release } from '../vfs/calls/closing.ts';
import type { Mount } from '../vfs/calls/mount.ts';
import type { FileSystem } from '../vfs/file-system.ts';
import type { FileState, Inode, OpenFile } from '../vfs/inodes/inode.ts';
import type { ServerState } from '../vfs/server/server-state.ts';
import { returnDelegation } from '../vfs/state/delegations.ts';
import type { OpenResult } from '../vfs/state/open-request.ts';
import type { Effects } from './facts/effects.ts';
import type { Leftovers } from './facts/leftovers.ts';
import type { RestoredFiles } from './facts/open-files.ts';
import { holdCalls, type Patience } from './gate.ts';

type Server = ServerState<FileState>;
type Change = (...all: unknown[]) => Promise<void>;

const RETRY_PAUSE = 100;
/** These have no results, or look a name up before they change it, and so would be misled by their own first run. */
const SKIPPED_IF_RUN = ['unlink', 'rmdir', 'rename', 'setxattr', 'removexattr'];

export class CatchUp {
  private readonly mount: Mount;
  private readonly files: RestoredFiles;
  private readonly leftovers: Leftovers;
  private readonly effects: Effects;
  /** Resolves when the new cache has all unflushed data. */
  private readonly moved: Promise<void>;

  constructor(
    mount: Mount,
    files: RestoredFiles,
    leftovers: Leftovers,
    effects: Effects,
    moved: Promise<void>,
  ) {
    this.mount = mount;
    this.files = files;
    this.leftovers = leftovers;
    this.effects = effects;
    this.moved = moved;
  }

  /** A server that is down holds up only its own files. */
  hold(fileSystem: FileSystem, servers: readonly Server[], patience: Patience | undefined): void {
    const { inodes, files, clock, log } = this.mount;
    const waits = new Map<Server | undefined, Promise<unknown>>();
    for (const server of servers) {
      const work = this.withServer(server).catch((error: unknown) =>
        log.error(`could not clear up after the last daemon: ${messageOf(error)}`),
      );
      waits.set(
        server,
        work.then(() => waits.delete(server)),
      );
    }
    const over = Promise.all(waits.values());
    const waitOf = (name: string, [first, second]: unknown[]): Promise<unknown> | undefined => {
      if (waits.size === 0) return undefined;
      if (name === 'shutDown') return over;
      const inode = typeof first === 'number' ? files.get(first)?.inode : inodes.find(second as number);
      return waits.get(inode?.server);
    };
    this.skipWhatRan(fileSystem);
    holdCalls(fileSystem, waitOf, over, clock, patience);
  }

  private async withServer(server: Server): Promise<void> {
    const { mount, files } = this;
    const { client } = server;
    const isHere = ({ inode }: { readonly inode: Inode }): boolean => inode.server === server;
    // It waits for the new session, which comes only once the old one is settled.
    await this.patiently(() => client.send(client.machine, []));
    await this.moved;
    // What is written is placed by the size. A read asks for it by itself.
    const open = [...mount.files.values()].filter(isHere);
    const written = new Map<Inode, OpenFile>(
      open.filter((file) => file.writable).map((file) => [file.inode, file]),
    );
    const sizes = [...written].map(([inode, { credential }]) =>
      this.patiently(() => revalidate(mount, inode, credential)).catch((error: unknown) => {
        // Its own calls will say that another client has removed it.
        if (!hasErrno(error, 'ESTALE'))
          mount.log.warning(`could not find the size of ${inode.path}: ${messageOf(error)}`);
      }),
    );
    await Promise.all([this.leftovers.clearUp(server.key), ...sizes]);
    for (const { inode } of open) mount.kernel.forgetSize(inode);

    // A create that is run again takes its first run's stateid.
    const reused = new Set<ByteString | undefined>(
      this.effects.all().map(({ results }) => (results?.[1] as OpenResult | undefined)?.stateid?.other),
    );
    const unclaimed = files.unclaimed.filter(isHere);
    for (const file of unclaimed)
      if (file.openStateid && reused.has(file.openStateid.other)) file.onServer = 'abandoned';
    await Promise.all(unclaimed.map((file) => release(mount, file)));
    for (const file of files.closing.filter(isHere)) void release(mount, file);
    for (const delegation of files.delegations)
      if (isHere(delegation.state)) void returnDelegation(mount, delegation, 'recalled');
  }

  /** Even on a soft mount. */
  private async patiently(call: () => Promise<unknown>): Promise<unknown> {
    for (; ; await sleep(this.mount.clock, RETRY_PAUSE)) {
      try {
        return await call();
      } catch (error) {
        if (!(error instanceof CallTimeout)) throw error;
      }
    }
  }

  private skipWhatRan(fileSystem: FileSystem): void {
    const { effects } = this;
    if (effects.all().length === 0) return;
    const methods = fileSystem as unknown as Record<string, Change>;
    for (const verb of SKIPPED_IF_RUN) {
      const method = methods[verb] as Change;
      methods[verb] = (...all): Promise<void> =>
        effects.witness(all[1] as number, all[2] as ByteString)?.ran ? Promise.resolve() : method(...all);
    }
  }
}
