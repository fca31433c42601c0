// The arguments of the system.nfs41.* commands: words separated by commas, as `hint` or `key=value`.
// nfs41ctl reads them with the same code, so that it refuses what the daemon would.

import type { Advice } from '../../base/advice.ts';
import { parseAdvice } from '../../base/advice-text.ts';
import { byteCountOf } from '../../base/byte-count.ts';
import { RemedyError } from '../../base/errors.ts';
import { type BlockPattern, checkBlockPattern, LARGEST_OFFSET } from '../../client/data/block-pattern.ts';
import { retuned, type Tuning, USUAL_TUNING } from '../../client/options.ts';
import { MAX_UINT64 } from '../../protocol/types.ts';

export const CONTROL_PREFIX = 'system.nfs41.';

export interface RangeAdvice {
  readonly advice: Advice;
  readonly offset: bigint;
  /** 0 reaches to any end of the file. */
  readonly length: bigint;
}

function invalid(cause: string, remedy: string): RemedyError {
  return new RemedyError('EINVAL', cause, remedy);
}

class Words {
  /** Those without a value. */
  readonly plain: string[] = [];
  private readonly values = new Map<string, string>();

  constructor(text: string, keys: readonly string[], takesPlain = false) {
    for (const word of text.split(',').map((each) => each.trim())) {
      const equals = word.indexOf('=');
      const key = (equals < 0 ? word : word.slice(0, equals)).toLowerCase();
      if (equals < 0 && takesPlain) this.plain.push(word);
      else if (equals < 0 || !keys.includes(key)) {
        throw invalid(
          `"${word}" is not an argument here`,
          `use ${keys.map((each) => `${each}=`).join(', ')}`,
        );
      } else if (this.values.has(key)) throw invalid(`${key} is given twice`, 'give it once');
      else this.values.set(key, word.slice(equals + 1));
    }
  }

  text(key: string): string | undefined {
    return this.values.get(key);
  }

  size(key: string): bigint | undefined {
    const text = this.values.get(key);
    if (text === undefined) return undefined;
    const size = byteCountOf(text);
    if (size !== undefined && size <= LARGEST_OFFSET) return size;
    throw invalid(
      `${key} cannot be "${text}"`,
      `give a number from 0 to ${LARGEST_OFFSET}, such as 4096, 4k or 4KiB`,
    );
  }

  requiredSize(key: string): bigint {
    const size = this.size(key);
    if (size === undefined) throw invalid(`${key} is missing`, `add ${key}=N`);
    return size;
  }
}

/** The hint `none` takes advice back. */
export function parseRangeAdvice(text: string): RangeAdvice {
  const words = new Words(text, ['offset', 'length'], true);
  const hints = words.plain.join(',');
  const advice = hints.toLowerCase() === 'none' ? 0 : parseAdvice(hints);
  const [offset, length] = [words.size('offset') ?? 0n, words.size('length') ?? 0n];
  if (offset + length > LARGEST_OFFSET) {
    throw invalid(
      'the range ends past the largest offset',
      'leave the length out to reach the end of the file',
    );
  }
  return { advice, offset, length };
}

/** `text` holds one byte to a character. In the pattern, `%2c` stands for the byte 0x2c. */
export function parseBlockPattern(text: string): BlockPattern {
  const words = new Words(text, ['block-size', 'blocks', 'offset', 'pattern', 'pattern-at', 'number-at']);
  const escaped = words.text('pattern') ?? '';
  if (/%(?![0-9a-f]{2})/i.test(escaped)) throw invalid('the pattern has a stray %', 'write it as %25');
  const bytes = escaped.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  if (bytes === '' && words.text('pattern-at') !== undefined)
    throw invalid('pattern-at is given without a pattern', 'add one');
  const blocks = {
    offset: words.size('offset') ?? 0n,
    blockSize: words.requiredSize('block-size'),
    blocks: words.requiredSize('blocks'),
    pattern: Buffer.from(bytes, 'latin1'),
    patternAt: words.size('pattern-at') ?? 0n,
    numberAt: words.size('number-at'),
  };
  checkBlockPattern(blocks);
  return blocks;
}

export function escapePattern(pattern: Buffer): string {
  return pattern
    .toString('latin1')
    .replace(/\W/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

export function parseTag(text: string): bigint {
  const tag = /^(\d{1,20}|0x[0-9a-f]{1,16})$/i.test(text) ? BigInt(text) : undefined;
  if (tag !== undefined && tag <= MAX_UINT64) return tag;
  throw invalid(`the tag cannot be "${text}"`, `give a whole number from 0 to ${MAX_UINT64}`);
}

export function parseTuning(text: string): Tuning {
  if (text === '') throw invalid('there is nothing to tune', 'give slots, max-request or max-response');
  const keys = ['slots', 'max-request', 'max-response'];
  const words = new Words(text, keys);
  const [slots, maxRequest, maxResponse] = keys
    .map((key) => words.size(key))
    .map((size) => (size === undefined ? size : Number(size)));
  const tuning = { slots, maxRequest, maxResponse };
  retuned(USUAL_TUNING, tuning);
  return tuning;
}
