// The blocks of INITIALIZE (draft-eisler-nfsv4-enterprise-apps-01 section 2).
import { RemedyError } from '../../base/errors.ts';

export interface BlockPattern {
  readonly offset: bigint;
  readonly blockSize: bigint;
  readonly blocks: bigint;
  readonly pattern: Buffer;
  /** These two count from the start of a block. */
  readonly patternAt: bigint;
  readonly numberAt: bigint | undefined;
}

export const LARGEST_OFFSET = 0x7fff_ffff_ffff_ffffn;
/** It has to fit the smallest request that a session may have. */
const LONGEST_PATTERN = 4096;
const NUMBER_SIZE = 8n;

export function lengthOf({ blockSize, blocks }: BlockPattern): bigint {
  return blockSize * blocks;
}

export function isHole({ pattern, numberAt }: BlockPattern): boolean {
  return pattern.length === 0 && numberAt === undefined;
}

/** Throws a RemedyError for blocks that cannot be. */
export function checkBlockPattern(blocks: BlockPattern): void {
  const { offset, blockSize, pattern, patternAt, numberAt } = blocks;
  const patternEnd = patternAt + BigInt(pattern.length);
  const refuse = (cause: string, remedy: string): never => {
    throw new RemedyError('EINVAL', cause, remedy);
  };
  if (lengthOf(blocks) === 0n)
    refuse('there is nothing to initialize', 'give a block size and a number of blocks above 0');
  if (offset + lengthOf(blocks) > LARGEST_OFFSET) {
    refuse('the blocks end past the largest offset', `keep their end at or below ${LARGEST_OFFSET}`);
  }
  if (pattern.length > LONGEST_PATTERN)
    refuse('the pattern is too long', `give at most ${LONGEST_PATTERN} bytes`);
  if (pattern.length > 0 && patternEnd > blockSize) {
    refuse(
      `the pattern ends at byte ${patternEnd} of a block of ${blockSize}`,
      'move it, or use larger blocks',
    );
  }
  if (numberAt === undefined) return;
  if (numberAt + NUMBER_SIZE > blockSize) {
    refuse(
      `the block number ends at byte ${numberAt + NUMBER_SIZE} of a block of ${blockSize}`,
      'move it, or use larger blocks',
    );
  }
  if (pattern.length > 0 && numberAt < patternEnd && patternAt < numberAt + NUMBER_SIZE) {
    refuse('the pattern and the block number overlap', 'move one of them: the number takes 8 bytes');
  }
}

/** Fills `into` with the bytes that lie `start` bytes into the blocks. */
export function renderBlocks(blocks: BlockPattern, start: bigint, into: Buffer): void {
  const { blockSize, pattern, patternAt, numberAt } = blocks;
  const end = start + BigInt(into.length);
  const place = (bytes: Buffer, at: bigint): void => {
    const position = Number(at - start);
    if (position >= into.length || position + bytes.length <= 0) return;
    bytes.copy(into, Math.max(position, 0), Math.max(-position, 0));
  };
  into.fill(0);
  if (isHole(blocks)) return;
  const number = Buffer.alloc(Number(NUMBER_SIZE));
  for (let block = start / blockSize; block * blockSize < end; block++) {
    place(pattern, block * blockSize + patternAt);
    if (numberAt === undefined) continue;
    number.writeBigUInt64LE(block);
    place(number, block * blockSize + numberAt);
  }
}
