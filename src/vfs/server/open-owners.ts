// Open-owners need differ only among the opens of one file, and some servers allow few at once. So every file
// has the same series of them, and one is free again once the server has had the CLOSE of its open.
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';

/** An inode number is the same under all the handles that a server has for one file. */
export interface OpenedFile {
  readonly ino: bigint;
  readonly fileHandle: FileHandle;
}

/** One open's use of an owner. */
export interface OpenOwner {
  readonly name: ByteString;
  readonly ino: bigint;
  /** Its place in the series. The creator has none. */
  readonly index: number | undefined;
  /** Of the open's stateid, once the server has given one. */
  other: ByteString | undefined;
}

interface OwnersOfFile {
  readonly fileHandle: FileHandle;
  readonly inUse: Map<ByteString, OpenOwner>;
  readonly free: number[];
  next: number;
  severalHandles: boolean;
}

/** The opens of earlier creates that were closed while one create was on its way: their files, by stateid. */
export type ClosedMeanwhile = Map<ByteString, bigint>;

export class OpenOwners {
  /** Ends each name. It sets this daemon's owners apart from those of earlier ones under the same client ID. */
  series = '';
  /** Hears of an owner whose OPEN is about to be sent, and without a file when that is over. */
  opening: ((owner: OpenOwner, file?: FileHandle, credential?: Credential) => void) | undefined = undefined;
  private readonly client: Pick<CompoundSender, 'bindsStateids'>;
  private readonly files = new Map<bigint, OwnersOfFile>();
  private readonly byStateid = new Map<ByteString, OpenOwner>();
  private readonly creates = new Set<ClosedMeanwhile>();

  constructor(client: Pick<CompoundSender, 'bindsStateids'>) {
    this.client = client;
  }

  /** For an OPEN of a known file. */
  take(file: OpenedFile, credential: Credential): OpenOwner {
    const owners = this.ownersOf(file);
    const index = owners.free.pop() ?? owners.next++;
    const owner = this.use(owners, file, this.named(`open ${index}`, credential), index);
    this.opening?.(owner, file.fileHandle, credential);
    return owner;
  }

  /** For an open that an earlier daemon made. */
  restore(file: OpenedFile, name: ByteString, stateid: Stateid): OpenOwner {
    const owner = this.use(this.ownersOf(file), file, name, undefined);
    this.opened(owner, stateid);
    return owner;
  }

  /** A create cannot know its file beforehand, so all creates share an owner that no other OPEN takes. */
  creator(credential: Credential): ByteString {
    return this.named('create', credential);
  }

  beginCreate(): ClosedMeanwhile {
    const closed: ClosedMeanwhile = new Map();
    this.creates.add(closed);
    return closed;
  }

  endCreate(closed: ClosedMeanwhile): void {
    this.creates.delete(closed);
  }

  /** After a create. `undefined` if it found a file that an earlier create had open, and so only joined that open. */
  created(
    file: OpenedFile,
    name: ByteString,
    stateid: Stateid,
    closed: ClosedMeanwhile,
  ): OpenOwner | undefined {
    if (this.holderOf(stateid)?.ino === file.ino || closed.get(stateid.other) === file.ino) return undefined;
    const owner = this.use(this.ownersOf(file), file, name, undefined);
    this.opened(owner, stateid);
    return owner;
  }

  opened(owner: OpenOwner, { other }: Stateid): void {
    this.forgetStateid(owner);
    this.opening?.(owner);
    owner.other = other;
    this.byStateid.set(other, owner);
  }

  holderOf({ other }: Stateid): OpenOwner | undefined {
    return this.byStateid.get(other);
  }

  /** False once it is freed, or a later create has taken it over from an open that the server had dropped. */
  holds(owner: OpenOwner): boolean {
    return this.files.get(owner.ino)?.inUse.get(owner.name) === owner;
  }

  /** Whether the file is open under more than one handle, and so as more than one inode. */
  hasSeveralHandles({ ino }: OpenedFile): boolean {
    return this.files.get(ino)?.severalHandles === true;
  }

  /** No OPEN or CLOSE under it may still be on its way. */
  free(owner: OpenOwner): void {
    this.opening?.(owner);
    if (owner.index === undefined && owner.other !== undefined)
      for (const closed of this.creates) closed.set(owner.other, owner.ino);
    this.forgetStateid(owner);
    const owners = this.files.get(owner.ino);
    if (owners?.inUse.get(owner.name) !== owner) return;
    owners.inUse.delete(owner.name);
    if (owners.inUse.size === 0) this.files.delete(owner.ino);
    else if (owner.index !== undefined) owners.free.push(owner.index);
  }

  /** The server's state is void, and it may give the same stateids again. */
  forgetStateids(): void {
    this.byStateid.clear();
    for (const closed of this.creates) closed.clear();
  }

  private named(name: string, { uid }: Credential): ByteString {
    return (
      this.client.bindsStateids ? `${name} for ${uid}${this.series}` : name + this.series
    ) as ByteString;
  }

  private use(owners: OwnersOfFile, { ino }: OpenedFile, name: ByteString, index?: number): OpenOwner {
    const owner: OpenOwner = { name, ino, index, other: undefined };
    owners.inUse.set(name, owner);
    return owner;
  }

  private ownersOf({ ino, fileHandle }: OpenedFile): OwnersOfFile {
    let owners = this.files.get(ino);
    if (!owners) {
      owners = { fileHandle, inUse: new Map(), free: [], next: 0, severalHandles: false };
      this.files.set(ino, owners);
    }
    owners.severalHandles ||= owners.fileHandle !== fileHandle;
    return owners;
  }

  private forgetStateid(owner: OpenOwner): void {
    if (owner.other !== undefined && this.byStateid.get(owner.other) === owner)
      this.byStateid.delete(owner.other);
  }
}
