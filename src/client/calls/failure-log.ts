// EIO tells a person nothing, so the log says what the server answered, once for each operation and path.
import { LRUCache } from 'lru-cache';
import { type ByteString, printable } from '../../base/byte-string.ts';
import { hasErrno } from '../../base/errors.ts';
import { type Log, messageOf } from '../../base/log.ts';
import { argsOf, type Request } from '../../protocol/operation.ts';
import { CREATE, LINK, LOOKUP, PUTFH, REMOVE, RENAME } from '../../protocol/operations/names.ts';
import { OPEN } from '../../protocol/operations/state.ts';
import { hasStatus, isMovedAt, NfsError, Status } from '../../protocol/status.ts';
import { RpcError } from '../../rpc/channel.ts';
import type { Call } from './call.ts';
import { REJECTED_STATEID } from './retry-policy.ts';

const LINES_KEPT = 1024;
/** Whoever sends the operation has a way around these. */
const HANDLED = [Status.BAD_COOKIE, Status.NOT_SAME, Status.OFFLOAD_NO_REQS, Status.OFFLOAD_DENIED];

const logged = new WeakSet<object>();

export function wasLogged(error: Error): boolean {
  return logged.has(error);
}

function nameIn(request: Request): ByteString | undefined {
  const claim = argsOf(request, OPEN)?.claim;
  if (claim) return 'name' in claim ? claim.name : undefined;
  const plain = argsOf(request, LOOKUP) ?? argsOf(request, REMOVE) ?? argsOf(request, LINK);
  return plain ?? argsOf(request, CREATE)?.name ?? argsOf(request, RENAME)?.newName;
}

/** What the request at `index` worked on. */
function pathAt({ asked, files }: Call, index: number): string {
  let path = 'the export';
  for (const [at, request] of asked.slice(0, index + 1).entries()) {
    const handle = argsOf(request, PUTFH);
    const name = at === index || request.operation.setsFileHandle ? nameIn(request) : undefined;
    if (handle !== undefined) path = files?.pathOf(handle) ?? 'a file without a known name';
    else if (name !== undefined) path = `${path === '.' ? '' : `${path}/`}${printable(name)}`;
  }
  return path;
}

export class FailureLog {
  private readonly log: Log;
  private readonly said = new LRUCache<string, true>({ maxSize: LINES_KEPT, sizeCalculation: () => 1 });

  constructor(log: Log) {
    this.log = log;
  }

  /** For a call that has failed for good. Recovery says by itself what it has lost. */
  failed(call: Call, error: unknown): void {
    if (!(error instanceof NfsError || error instanceof RpcError) || !hasErrno(error, 'EIO')) return;
    const { within, probe, fixedStateids, hasFallback } = call.options;
    const onlyReported = fixedStateids || typeof call.source !== 'function';
    if (
      within ||
      probe ||
      hasFallback ||
      hasStatus(error, ...HANDLED) ||
      isMovedAt(error, 'GETFH', 'READDIR')
    )
      return;
    if (onlyReported && hasStatus(error, ...REJECTED_STATEID)) return;
    // A call that was refused whole names no operation, so its first that does any work stands for it.
    const working = call.asked.findIndex(({ operation }) => operation !== PUTFH);
    const index = Math.max(call.reached.length, working);
    const opName = call.asked[index]?.operation.opName;
    const named = error instanceof NfsError && error.operation === opName;
    this.say(
      error,
      `EIO for ${pathAt(call, index)}: ${named || !opName ? '' : `${opName}: `}${error.message}`,
    );
  }

  /** `index` counts the call's own requests, and is outside them where the damage is. */
  undecodable(call: Call, index: number | undefined, opName: string, error: Error): void {
    const path = pathAt(call, Math.max(index ?? 0, 0));
    this.say(error, `the reply to ${opName} for ${path} cannot be decoded: ${messageOf(error)}`);
  }

  private say(error: Error, line: string): void {
    if (this.said.get(line)) return;
    this.said.set(line, true);
    logged.add(error);
    this.log.error(line);
  }
}
