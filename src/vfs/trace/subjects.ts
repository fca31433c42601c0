// Which requests a COMPOUND was for. That goes by file, name and range, and not by who sent it: a read
// often waits for read-ahead, and an fsync for writes, that were sent before it came.
import { argsOf, type Request } from '../../protocol/operation.ts';
import { COMMIT } from '../../protocol/operations/data.ts';
import { CREATE, LINK, LOOKUP, PUTFH, REMOVE, RENAME, SAVEFH } from '../../protocol/operations/names.ts';
import { CLOSE, DELEGRETURN, OPEN } from '../../protocol/operations/state.ts';
import type { InodeTable } from '../inodes/inode-table.ts';
import type { TracedRequest } from '../trace-hooks.ts';
import { pathIn, pathOf } from './paths.ts';

/** What a COMPOUND does from one PUTFH to the next. */
export interface Subject {
  readonly path: string;
  readonly requests: readonly Request[];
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
function isIncidental({ requests }: Subject): boolean {
  return requests.every(
    ({ operation }) => operation === CLOSE || operation === DELEGRETURN || operation === SAVEFH,
  );
}

export function subjectsOf(inodes: InodeTable, compound: readonly Request[]): Subject[] {
  const parts: { path: string; requests: Request[] }[] = [];
  const servers = inodes.allServers();
  let current: Request[] = [];
  for (const request of compound) {
    const fileHandle = argsOf(request, PUTFH);
    if (fileHandle === undefined) current.push(request);
    else {
      current = [];
      const inode = servers.map(({ key }) => inodes.withHandle(fileHandle, key)).find(Boolean);
      if (inode) parts.push({ path: pathOf(inode), requests: current });
    }
  }
  const subjects = parts.flatMap(({ path, requests }) => {
    const names = requests.flatMap((request) => nameIn(request) ?? []);
    const paths = names.length > 0 ? names.map((name) => pathIn(path, name)) : [path];
    return paths.map((each) => ({ path: each, requests }));
  });
  return subjects.every(isIncidental) ? subjects : subjects.filter((subject) => !isIncidental(subject));
}

/** Besides `read`, only these ever wait for file data to be read. */
const MAY_READ: readonly string[] = ['open', 'create', 'copy_file_range'];

function overlaps(
  { operation, args }: Request,
  { offset = 0n, size = Number.POSITIVE_INFINITY }: TracedRequest,
): boolean {
  const distance = Number((args as { offset: bigint }).offset - offset);
  return distance < size && -distance < ((operation.reads ?? operation.writes)?.bytes(args) ?? 0);
}

/** Whether a request that waits on the subject's path can have waited for it. */
export function serves({ requests }: Subject, waiter: TracedRequest): boolean {
  const { call, direct } = waiter;
  const transfers = requests.filter(
    ({ operation, args }) =>
      operation === COMMIT ||
      ((operation.reads ?? operation.writes) && Object.hasOwn(args as object, 'offset')),
  );
  if (transfers.length === 0) return true;
  return transfers.some((transfer) => {
    const { reads, writes } = transfer.operation;
    if (reads) return call === 'read' ? overlaps(transfer, waiter) : MAY_READ.includes(call);
    if (call === 'read') return direct === true;
    return call === 'write' && direct && writes ? overlaps(transfer, waiter) : true;
  });
}
