// INITIALIZE, or the best that stands in for it. The file's bytes come out the same on every path.
import { ErrnoError } from '../../base/errors.ts';
import { DEALLOCATE, Stable, WRITE_SAME } from '../../protocol/operations/data.ts';
import { INITIALIZE } from '../../protocol/operations/drafts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { MAX_UINT64 } from '../../protocol/types.ts';
import { type BlockPattern, isHole, lengthOf, renderBlocks } from './block-pattern.ts';
import type { DataCalls, IoTarget } from './data-calls.ts';
import { COMMIT_ALL, cancelOffload, changeSpace } from './space-calls.ts';

export interface InitializeStep {
  /** Bytes from the start of the blocks that are now stable. */
  readonly done: bigint;
  readonly method: 'INITIALIZE' | 'DEALLOCATE' | 'WRITE_SAME' | 'WRITE';
}

const WRITES_IN_FLIGHT = 8;
/** Between two COMMITs. */
const WRITES_PER_STEP = 64;
const MOST_REWRITES = 8;

/** Takes the blocks on from `done` bytes. The server's own operations need one step, and writes many. */
export async function initializeStep(
  calls: DataCalls,
  file: IoTarget,
  blocks: BlockPattern,
  done: bigint,
  writeSize: number,
): Promise<InitializeStep> {
  const whole = lengthOf(blocks);
  if (done === 0n) {
    if (await initializeNatively(calls, file, blocks)) return { done: whole, method: 'INITIALIZE' };
    if (isHole(blocks) && (await punchHole(calls, file, blocks)))
      return { done: whole, method: 'DEALLOCATE' };
    // RFC 7862 gives WRITE_SAME's block number neither a width nor a byte order.
    const same = blocks.numberAt === undefined && !isHole(blocks) ? await writeSame(calls, file, blocks) : 0n;
    if (same > 0n) return { done: same, method: 'WRITE_SAME' };
  }
  const limit = done + BigInt(WRITES_PER_STEP * writeSize);
  const end = limit < whole ? limit : whole;
  await writeBlocks(calls, file, blocks, done, end, writeSize);
  return { done: end, method: 'WRITE' };
}

function wireForm(file: IoTarget, blocks: BlockPattern): Parameters<typeof INITIALIZE>[0] {
  const { offset, blockSize, pattern } = blocks;
  const reloffPattern = pattern.length > 0 ? blocks.patternAt : 0n;
  const reloffBlocknum = blocks.numberAt ?? MAX_UINT64;
  return {
    stateid: file.stateid(true),
    offset,
    blockSize,
    blockCount: blocks.blocks,
    reloffPattern,
    reloffBlocknum,
    pattern,
  };
}

async function initializeNatively(
  { client, capabilities }: DataCalls,
  file: IoTarget,
  blocks: BlockPattern,
): Promise<unknown> {
  if (!(await capabilities.mayTry(INITIALIZE, file))) return undefined;
  return capabilities.using(INITIALIZE, () =>
    client.send(file.credential, () => [PUTFH(file.fileHandle), INITIALIZE(wireForm(file, blocks))]),
  );
}

async function punchHole(calls: DataCalls, file: IoTarget, blocks: BlockPattern): Promise<boolean> {
  if (calls.capabilities.known(DEALLOCATE) === false) return false;
  const length = lengthOf(blocks);
  // DEALLOCATE grows no file. Setting the size could cut off what another client has just added.
  await writeBlocks(calls, file, blocks, length - 1n, length, 1);
  return (await changeSpace(calls, [DEALLOCATE], { file, offset: blocks.offset }, length)) !== undefined;
}

/** Yields how many bytes are stable. */
async function writeSame(calls: DataCalls, file: IoTarget, blocks: BlockPattern): Promise<bigint> {
  const { client, capabilities } = calls;
  const results = await capabilities.using(WRITE_SAME, () =>
    client.send(file.credential, () => [
      PUTFH(file.fileHandle),
      WRITE_SAME({ ...wireForm(file, blocks), stable: Stable.FILE_SYNC, blockNum: 0 }),
    ]),
  );
  if (!results) return 0n;
  const [, { callbackId, committed, count }] = results;
  if (callbackId) await cancelOffload(calls, file, callbackId);
  if (!callbackId && committed === Stable.FILE_SYNC && count <= lengthOf(blocks)) return count;
  capabilities.rule(WRITE_SAME, false);
  return 0n;
}

/** Pipelined unstable writes, then a COMMIT whose verifier must match them all (RFC 8881 section 18.3.4). */
async function writeBlocks(
  calls: DataCalls,
  file: IoTarget,
  blocks: BlockPattern,
  start: bigint,
  end: bigint,
  writeSize: number,
): Promise<void> {
  for (let round = 0; round < MOST_REWRITES; round++) {
    const verifiers = new Set<string>();
    let next = start;
    const writeInTurn = async (): Promise<void> => {
      const buffer = Buffer.allocUnsafeSlow(writeSize);
      while (next < end) {
        let position = next;
        let data = buffer.subarray(0, Math.min(writeSize, Number(end - position)));
        next += BigInt(data.length);
        renderBlocks(blocks, position, data);
        while (data.length > 0) {
          const written = await calls.write(file, blocks.offset + position, [data], false, 0, 'bulk', []);
          if (written.count === 0) throw new ErrnoError('EIO', 'the server wrote nothing');
          if (!written.stable) verifiers.add(written.verifier);
          position += BigInt(written.count);
          data = data.subarray(written.count);
        }
      }
    };
    // No write may still be in flight when a failure is reported.
    for (const outcome of await Promise.allSettled(Array.from({ length: WRITES_IN_FLIGHT }, writeInTurn))) {
      if (outcome.status === 'rejected') throw outcome.reason;
    }
    const [, verifier] = await calls.client.send(file.credential, [PUTFH(file.fileHandle), COMMIT_ALL]);
    verifiers.delete(verifier);
    if (verifiers.size === 0) return;
  }
  throw new ErrnoError('EIO', 'the server keeps losing written data');
}
