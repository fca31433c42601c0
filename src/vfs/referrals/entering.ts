// Follows a referral, and puts the directory that it leads to in its place.
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { DataCalls } from '../../client/data/data-calls.ts';
import type { OtherServers } from '../../client/servers/other-servers.ts';
import { LOOKUP, PUTFH } from '../../protocol/operations/names.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import { lostItsName, noticingStale } from '../attributes/trust.ts';
import type { Mount } from '../calls/mount.ts';
import { type Stamp, stamp } from '../inodes/freshness.ts';
import type { FileState, Inode } from '../inodes/inode.ts';
import { replaceJunction } from '../names/junctions.ts';
import { type ExportInfo, findExport } from '../server/export.ts';
import {
  follow,
  type Location,
  locationsOf,
  locationText,
  loopError,
  placeText,
  Referred,
  type ServerPlace,
} from '../server/locations.ts';
import type { ServerState } from '../server/server-state.ts';
import { Volume } from '../server/volume.ts';
import type { ReferredServers } from './referred-servers.ts';

/** For one location, unless `timeo` is shorter. Then the next is tried. */
const PATIENCE = 15_000;
/** A referral that could not be followed fails at once for this long. */
const FAILURE_LASTS = 5000;
const PROBLEMS_KEPT = 16;

interface Arrival {
  readonly location: Location;
  readonly server: ServerState<FileState>;
  readonly found: ExportInfo;
  readonly sent: Stamp;
}

/** Yields what `late` does if `work` takes longer. The work goes on. */
export function within<T>(clock: Clock, milliseconds: number, work: Promise<T>, late: () => T): Promise<T> {
  return new Promise<() => T>((resolve, reject) => {
    const timer = clock.after(milliseconds, () => resolve(late));
    work.then((result) => resolve(() => result), reject).finally(() => timer.cancel());
  }).then((outcome) => outcome());
}

export class Entering {
  private readonly mount: Mount;
  private readonly pool: OtherServers;
  private readonly servers: ReferredServers;
  private readonly first: ServerPlace;
  /** By node. */
  private readonly underWay = new Map<number, Promise<void>>();
  private readonly failures = new WeakMap<Inode, { readonly at: number; readonly error: unknown }>();

  constructor(mount: Mount, pool: OtherServers, servers: ReferredServers, first: ServerPlace) {
    this.mount = mount;
    this.pool = pool;
    this.servers = servers;
    this.first = first;
  }

  /** Whether it has never been entered, or its server has been dropped since. */
  isDue(junction: Inode): boolean {
    return !this.mount.inodes.junctions.isEntered(junction) || !this.servers.isConnected(junction.server);
  }

  async enter(credential: Credential, junction: Inode): Promise<void> {
    const { node } = junction;
    const failure = this.failures.get(junction);
    if (failure && this.mount.clock.now() - failure.at < FAILURE_LASTS) throw failure.error;
    // Each user asks for itself, so that one's lack of rights fails no other.
    const [referred, directory] = await this.ask(credential, junction);
    const present = this.mount.inodes.get(node);
    if (!this.isDue(present)) return;
    const work =
      this.underWay.get(node) ??
      this.cross(present, directory, referred).finally(() => this.underWay.delete(node));
    this.underWay.set(node, work);
    return work;
  }

  /** ESTALE has the kernel look the name up again, if it is no longer a referral's. */
  private async ask(credential: Credential, junction: Inode): Promise<[Referred, Inode]> {
    const { place } = junction;
    if (place) {
      const { directory, name } = place;
      const reach = [PUTFH(directory.fileHandle), LOOKUP(name)];
      const asking = locationsOf(directory.server.client.send, credential, reach);
      const locations = await noticingStale(this.mount, directory, asking).catch((error: unknown) => {
        if (!hasErrno(error, 'ENOENT')) throw error;
      });
      if (locations) return [new Referred(locations, []), directory];
      lostItsName(this.mount, junction);
    }
    throw new ErrnoError('ESTALE');
  }

  private async cross(junction: Inode, directory: Inode, referred: Referred): Promise<void> {
    const { clock, log, settings } = this.mount;
    const patience = Math.min(PATIENCE, settings.timeout);
    const { path } = junction;
    const silent = (): never => {
      throw new RemedyError('ETIMEDOUT', `no answer in ${patience / 1000} s`, 'check that server');
    };
    const attempt = async (location: Location): Promise<void> => {
      const key = `referral ${placeText(location)}`;
      try {
        this.graft(junction, directory, await within(clock, patience, this.reach(location), silent));
        this.pool.problems.delete(key);
      } catch (error) {
        this.noteProblem(key, location, error);
        throw error;
      }
    };
    try {
      await follow(path, referred, directory.server.location ?? this.first, this.pool.network, attempt);
      this.failures.delete(junction);
    } catch (error) {
      if (messageOf(this.failures.get(junction)?.error) !== messageOf(error)) log.error(messageOf(error));
      this.failures.set(junction, { at: clock.now(), error });
      throw error;
    }
  }

  /** For `status`, where the server itself is at fault. */
  private noteProblem(key: string, location: Location, error: unknown): void {
    const { problems } = this.pool;
    if (this.servers.at(location).client.connected) return void problems.delete(key);
    problems.set(key, {
      name: placeText(location),
      role: 'referral',
      state: 'failed',
      problem: messageOf(error),
    });
    // A server can name any number of others.
    const ours = [...problems.keys()].filter((each) => each.startsWith('referral '));
    for (const old of ours.slice(0, -PROBLEMS_KEPT)) problems.delete(old);
  }

  private reach(location: Location): Promise<Arrival> {
    const { state, client } = this.servers.at(location);
    const { rsize, wsize } = this.mount.settings;
    return client.using(async () => {
      await client.connect();
      const sent = stamp(this.mount.clock);
      const found = await findExport(client, { rsize, wsize, exportPath: location.path });
      return { location, server: state, found, sent };
    });
  }

  private graft(junction: Inode, directory: Inode, { location, server, found, sent }: Arrival): void {
    const { mount } = this;
    const { inodes } = mount;
    const { rootHandle, rootAttributes } = found;
    const isTarget = (above: Inode): boolean =>
      above.fileHandle === rootHandle && placeText(above.server.location ?? this.first) === server.key;
    if (directory.lineage().some(isTarget)) throw loopError('a loop: that directory holds the referral');
    let inode = inodes.get(junction.node);
    if (inode.server !== server || inode.fileHandle !== rootHandle) {
      const volume =
        inodes.volumeWith(found.volume.fsid, server.key) ??
        new Volume(server, found.volume, new DataCalls(server.client, mount.settings));
      if (volume.inodeCount === 0) volume.path = inode.path;
      inode = replaceJunction(mount, inode, volume, rootHandle);
    }
    inodes.junctions.paths.set(inode, location.path);
    applyAttributes(mount, inode, rootAttributes, sent);
    // The kernel may have been shown those of a referral, and no ACL.
    mount.kernel.dropAttributes(inode);
    mount.log.info(`followed the referral ${inode.path} to ${locationText(location)}`);
  }
}
