// The silly renames in each directory. close(2) returns before its file's .nfs name is removed, so whoever
// would see that name waits for the removal.
import type { ByteString } from '../../base/byte-string.ts';
import type { Caches } from '../attributes/caches.ts';
import type { FileState, Inode } from '../inodes/inode.ts';

interface SillyRename {
  readonly state: FileState;
  /** Only a directory that is in the table can have its handle renewed. */
  readonly unpin: () => void;
  /** Never rejects. */
  removing: Promise<void> | undefined;
}

function isEnding({ state, removing }: SillyRename): boolean {
  if (removing) return true;
  for (const file of state.opens) if (!file.closing) return false;
  return true;
}

/** What a change to a directory works on. */
export interface Namespace extends Caches {
  readonly sillyRenames: SillyRenames;
}

export class SillyRenames {
  /** The releases under way that will remove a silly name. */
  readonly lastCloses = new Set<Promise<void>>();
  private readonly prefix: string;
  private readonly inodes: Caches['inodes'];
  private count = 0;
  private readonly byDirectory = new Map<Inode, Map<ByteString, SillyRename>>();

  /** `salt` sets this mount's names apart. */
  constructor(salt: number, inodes: Caches['inodes']) {
    this.inodes = inodes;
    this.prefix = `.nfs${salt.toString(16).padStart(12, '0')}`;
  }

  /** The form that the kernel client uses, which people and their clean-up scripts know. */
  newName(): ByteString {
    return `${this.prefix}${(++this.count).toString(16).padStart(12, '0')}` as ByteString;
  }

  hasOpenFile(directory: Inode): boolean {
    return [...(this.byDirectory.get(directory)?.values() ?? [])].some(({ state }) => state.opens.size > 0);
  }

  add(directory: Inode, name: ByteString, state: FileState): void {
    const names = this.byDirectory.get(directory) ?? new Map<ByteString, SillyRename>();
    const unpin = this.inodes.pin(directory);
    this.byDirectory.set(directory, names.set(name, { state, unpin, removing: undefined }));
  }

  delete(directory: Inode, name: ByteString): void {
    const names = this.byDirectory.get(directory);
    names?.get(name)?.unpin();
    if (names?.delete(name) && names.size === 0) this.byDirectory.delete(directory);
  }

  /** Keeps the name on the books until `removing`, which must not reject, has ended. */
  deleteAfter(directory: Inode, name: ByteString, removing: Promise<void>): void {
    const silly = this.byDirectory.get(directory)?.get(name);
    if (silly) silly.removing = removing;
    void removing.then(() => this.delete(directory, name));
  }

  /** Resolves when the names of closed files, or only `name`, have left the directory. `undefined` if there are none. */
  ending(directory: Inode, name?: ByteString): Promise<unknown> | undefined {
    const names = this.byDirectory.get(directory);
    if (!names) return undefined;
    const candidates = name === undefined ? [...names.values()] : [names.get(name)];
    const ending = candidates.filter((silly) => silly && isEnding(silly)) as SillyRename[];
    if (ending.length === 0) return undefined;
    return Promise.all(
      ending.map(async (silly) => {
        await Promise.all([...silly.state.opens].map(({ closing }) => closing));
        await silly.removing;
      }),
    );
  }
}
