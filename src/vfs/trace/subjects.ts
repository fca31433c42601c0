// Which requests a COMPOUND was for. That goes by file, name and range, and not by who sent it: a read
// often waits for read-ahead, and an fsync for writes, that were sent before it came.
import type { NamedServer, StripeOf } from '../../client/compound-sender.ts';
import { argsOf, type Description, type Request } from '../../protocol/operation.ts';
import { COMMIT } from '../../protocol/operations/data.ts';
import { LAYOUTRETURN } from '../../protocol/operations/layouts.ts';
import { CREATE, LINK, LOOKUP, PUTFH, REMOVE, RENAME, SAVEFH } from '../../protocol/operations/names.ts';
import { CLOSE, DELEGRETURN, OPEN } from '../../protocol/operations/state.ts';
import type { InodeTable } from '../inodes/inode-table.ts';
import type { TracedRequest } from '../trace-hooks.ts';
import { pathIn, pathOf } from './paths.ts';

/** What a COMPOUND does from one PUTFH to the next. */
export interface Subject {
  readonly path: string;
  readonly requests: readonly Request[];
  /** Added to an offset in them, it gives that in the file. */
  readonly shift: bigint;
}

function nameIn(request: Request): string | undefined {
  const claim = argsOf(request, OPEN)?.claim;
  if (claim) return 'name' in claim ? claim.name : undefined;
  return (
    argsOf(request, LOOKUP) ??
    argsOf(request, REMOVE) ??
    argsOf(request, LINK) ??
    argsOf(request, CREATE)?.name ??
    argsOf(request, RENAME)?.newName
  );
}

/** A piggybacked release, or the source directory of a RENAME. */
const INCIDENTAL: ReadonlySet<Description> = new Set<Description>([CLOSE, DELEGRETURN, LAYOUTRETURN, SAVEFH]);

function isIncidental({ requests }: Subject): boolean {
  return requests.every(({ operation }) => INCIDENTAL.has(operation));
}

export function subjectsOf(
  inodes: InodeTable,
  compound: readonly Request[],
  server: NamedServer,
  stripeOf: StripeOf | undefined,
): Subject[] {
  const parts: { path: string; requests: Request[] }[] = [];
  // Two servers may have the same handle for different files.
  const { role, name } = stripeOf?.server ?? server;
  const key = role === 'first' ? '' : name;
  const shift = stripeOf?.shift ?? 0n;
  let current: Request[] = [];
  for (const request of compound) {
    const fileHandle = argsOf(request, PUTFH);
    if (fileHandle === undefined) current.push(request);
    else {
      current = [];
      const inode = inodes.withHandle(stripeOf?.fileHandle ?? fileHandle, key);
      if (inode) parts.push({ path: pathOf(inode), requests: current });
    }
  }
  const subjects = parts.flatMap(({ path, requests }) => {
    const names = requests.flatMap((request) => nameIn(request) ?? []);
    const paths = names.length > 0 ? names.map((name) => pathIn(path, name)) : [path];
    return paths.map((each) => ({ path: each, requests, shift }));
  });
  return subjects.every(isIncidental) ? subjects : subjects.filter((subject) => !isIncidental(subject));
}

/** Besides `read`, only these ever wait for file data to be read. */
const MAY_READ: readonly string[] = ['open', 'create', 'copy_file_range'];

function overlaps(
  { operation, args }: Request,
  shift: bigint,
  { offset = 0n, size = Number.POSITIVE_INFINITY }: TracedRequest,
): boolean {
  const distance = Number((args as { offset: bigint }).offset + shift - offset);
  return distance < size && -distance < ((operation.reads ?? operation.writes)?.bytes(args) ?? 0);
}

/** Whether a request that waits on the subject's path can have waited for it. */
export function serves({ requests, shift }: Subject, waiter: TracedRequest): boolean {
  const { call, direct } = waiter;
  const transfers = requests.filter(
    ({ operation, args }) =>
      operation === COMMIT ||
      ((operation.reads ?? operation.writes) && Object.hasOwn(args as object, 'offset')),
  );
  if (transfers.length === 0) return true;
  return transfers.some((transfer) => {
    const { reads, writes } = transfer.operation;
    if (reads) return call === 'read' ? overlaps(transfer, shift, waiter) : MAY_READ.includes(call);
    if (call === 'read') return direct === true;
    return call === 'write' && direct && writes ? overlaps(transfer, shift, waiter) : true;
  });
}
