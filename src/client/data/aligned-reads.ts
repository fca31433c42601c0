// Reads many files in one COMPOUND from knfsd, which since Linux 6.5 puts a READ's data one page too far unless
// that data begins a page of the reply. The first READ's always does. Each READ here is just so long that the
// next one's does too, so a file is read in pieces that overlap. docs/guessing.md has the argument.
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Request, ResultOf } from '../../protocol/operation.ts';
import { READ } from '../../protocol/operations/data.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import { ANONYMOUS_STATEID, type FileHandle } from '../../protocol/types.ts';
import { LARGEST_PART } from '../calls/merging.ts';
import type { CompoundSender } from '../compound-sender.ts';
import { SMALL_PAGE } from '../session/linux-server.ts';

/** What lies between the data of two READs of one file: the operation, its status, eof and the count. */
const READ_HEAD = 16;
/** Between two files, PUTFH's operation and status come first. */
const FILE_HEAD = 8 + READ_HEAD;
const INNER_PIECE = SMALL_PAGE - READ_HEAD;
const LAST_PIECE = SMALL_PAGE - FILE_HEAD;
/** A PUTFH and, for all but a few sizes, two READs. */
export const OPERATIONS_PER_ALIGNED_FILE = 3;

export interface Piece {
  readonly offset: number;
  readonly count: number;
}

/** The first `count` bytes of a file that has at least so many. */
export interface FileStart {
  readonly fileHandle: FileHandle;
  readonly count: number;
}

export interface AlignedRead extends FileStart {
  /** Called once, and without data if the file could not be read, or was shorter. */
  readonly done: (data?: Buffer) => void;
}

export function piecesOf(count: number): Piece[] {
  const pieces: Piece[] = [];
  for (let covered = 0; count - covered > LAST_PIECE; ) {
    const length =
      Math.max(Math.floor((count - covered + READ_HEAD) / SMALL_PAGE), 1) * SMALL_PAGE - READ_HEAD;
    pieces.push({ offset: Math.min(covered, count - length), count: length });
    covered += length;
  }
  return [...pieces, { offset: count - LAST_PIECE, count: LAST_PIECE }];
}

function replyRoom({ limits }: CompoundSender): number {
  return Math.min(limits.readBytes, LARGEST_PART) - SMALL_PAGE;
}

/** A smaller file cannot fill its page, and a larger one gains nothing from company. */
export function suitsAlignedRead(client: CompoundSender, count: number): boolean {
  return client.readsAligned && count >= INNER_PIECE && count + 2 * SMALL_PAGE <= replyRoom(client) / 2;
}

interface Planned {
  readonly read: AlignedRead;
  readonly pieces: readonly Piece[];
}

/** In as few COMPOUNDs as they fit. Each file must suit, and fails by itself. */
export function readAligned(
  client: CompoundSender,
  credential: Credential,
  reads: readonly AlignedRead[],
): void {
  let call: Planned[] = [];
  let [operations, bytes] = [0, 0];
  for (const read of reads) {
    const pieces = piecesOf(read.count);
    const length = pieces.reduce((sum, { count }) => sum + count + FILE_HEAD, 0);
    operations += 1 + pieces.length;
    bytes += length;
    if (call.length > 0 && (operations > client.limits.operations || bytes > replyRoom(client))) {
      void send(client, credential, call);
      [call, operations, bytes] = [[], 1 + pieces.length, length];
    }
    call.push({ read, pieces });
  }
  if (call.length > 0) void send(client, credential, call);
}

async function send(client: CompoundSender, credential: Credential, call: readonly Planned[]): Promise<void> {
  const requests: readonly Request[] = call.flatMap(({ read, pieces }) => [
    PUTFH(read.fileHandle),
    ...pieces.map(({ offset, count }) => READ({ stateid: ANONYMOUS_STATEID, offset: BigInt(offset), count })),
  ]);
  const whileAligned = (): readonly Request[] => {
    // Recovery may have led to another machine.
    if (!client.readsAligned)
      throw new ErrnoError('EIO', "the size of the server's pages is no longer known");
    return requests;
  };
  const outcome = await client.trySend(credential, whileAligned, { fixedStateids: true });
  let at = 0;
  for (const [index, { read, pieces }] of call.entries()) {
    const data = joined(read.count, pieces, outcome.results.slice(at + 1, at + 1 + pieces.length));
    read.done(data);
    at += 1 + pieces.length;
    if (data) continue;
    // What follows a short piece is out of line and cannot be believed. What follows a failure never ran.
    const rest = call.slice(index + 1).map((each) => each.read);
    if (outcome.ok || outcome.error instanceof NfsError) readAligned(client, credential, rest);
    else for (const { done } of rest) done();
    return;
  }
}

function joined(count: number, pieces: readonly Piece[], results: readonly unknown[]): Buffer | undefined {
  const whole = Buffer.allocUnsafe(count);
  for (const [index, piece] of pieces.entries()) {
    const result = results[index] as ResultOf<typeof READ> | undefined;
    if (result?.data.length !== piece.count) return undefined;
    result.data.copy(whole, piece.offset);
  }
  return whole;
}
