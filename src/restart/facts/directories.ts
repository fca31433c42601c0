// Open directories, and the cookies that their positions stand for.
import type { ByteString } from '../../base/byte-string.ts';
import type { Assembled } from '../../vfs/assembly.ts';
import type { DirectoryFacts } from '../../vfs/inodes/inode.ts';
import { type Journal, Kind, Ledger } from '../journal/journal.ts';
import { type CredentialRow, credentialOf, credentialRow } from './credentials.ts';

type DirectoryRow = readonly [handle: number, node: number, CredentialRow, verifier: ByteString | undefined];
/** The cookies are 64 bits each, in the machine's byte order. */
type PositionsRow = readonly [handle: number, firstSlot: number, cookies: Uint8Array];

const COOKIE = 8;
const COOKIES_PER_RECORD = 4000;

interface Recorded {
  slots: number;
  verifier: ByteString | undefined | null;
  readonly pieces: object[];
}

export class Directories {
  private readonly directories: Ledger<number, DirectoryRow>;
  private readonly positions: Ledger<object, PositionsRow>;
  private readonly recorded = new Map<number, Recorded>();

  constructor(journal: Journal) {
    this.directories = new Ledger(journal, Kind.directory);
    this.positions = new Ledger(journal, Kind.positions);
  }

  changed({ handle, directory, credential, cookieVerifier, positions }: DirectoryFacts): void {
    const recorded = this.recorded.get(handle) ?? { slots: 0, verifier: null, pieces: [] };
    if (recorded.verifier !== cookieVerifier) {
      this.recorded.set(handle, recorded);
      recorded.verifier = cookieVerifier;
      this.directories.put(handle, [handle, directory.node, credentialRow(credential), cookieVerifier]);
    }
    while (recorded.slots < positions.length) {
      const cookies = positions.from(recorded.slots).subarray(0, COOKIES_PER_RECORD);
      const piece = {};
      const bytes = new Uint8Array(cookies.buffer, cookies.byteOffset, cookies.byteLength);
      this.positions.put(piece, [handle, recorded.slots, bytes]);
      recorded.pieces.push(piece);
      recorded.slots += cookies.length;
    }
  }

  closed(handle: number): void {
    for (const piece of this.recorded.get(handle)?.pieces ?? []) this.positions.drop(piece);
    this.directories.drop(handle);
    this.recorded.delete(handle);
  }

  restore({ mount: { inodes }, directories }: Assembled): void {
    const pieces = new Map<number, Uint8Array[]>();
    for (const [handle, , bytes] of this.positions.inherit().sort((a, b) => a[1] - b[1]))
      pieces.get(handle)?.push(bytes) ?? pieces.set(handle, [bytes]);
    for (const [handle, node, user, verifier] of this.directories.inherit()) {
      const directory = inodes.find(node);
      const bytes = new Uint8Array(Buffer.concat(pieces.get(handle) ?? []));
      const cookies = new BigUint64Array(bytes.buffer, 0, bytes.length / COOKIE);
      inodes.handleInUse(handle);
      if (directory) directories.restore(handle, directory, credentialOf(user), verifier, cookies);
    }
  }
}
