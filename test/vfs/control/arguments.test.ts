import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RemedyError } from '../../../src/base/errors.ts';
import {
  escapePattern,
  parseBlockPattern,
  parseRangeAdvice,
  parseTag,
  parseTuning,
} from '../../../src/vfs/control/arguments.ts';

test.each(['4096', '4k', '4K', '4KiB', '4kb'])('a size may be written as %s', (size) => {
  expect(parseRangeAdvice(`random,offset=${size},length=${size}`)).toMatchObject({
    offset: 4096n,
    length: 4096n,
  });
});

test('offsets are exact up to the largest', () => {
  expect(parseRangeAdvice('prefetch,offset=9223372036854775806,length=1').offset).toBe(2n ** 63n - 2n);
});

test.each([
  [parseRangeAdvice, 'offset=1', 'is not a hint'],
  [parseRangeAdvice, 'none,random', '"none" is not a hint'],
  [parseRangeAdvice, 'random,length=1.5k', 'length cannot be'],
  [parseRangeAdvice, 'random,offset=9223372036854775808', 'offset cannot be'],
  [parseRangeAdvice, 'random,offset=9223372036854775807,length=1', 'past the largest offset'],
  [parseRangeAdvice, 'random,offset=1,offset=2', 'given twice'],
  [parseRangeAdvice, 'random,size=1', 'not an argument'],
  [parseBlockPattern, 'blocks=1', 'block-size is missing'],
  [parseBlockPattern, 'block-size=0,blocks=1', 'nothing to initialize'],
  [parseBlockPattern, 'block-size=4t,blocks=4t', 'past the largest offset'],
  [parseBlockPattern, 'block-size=8,blocks=1,pattern=ab,pattern-at=7', 'the pattern ends at byte 9'],
  [parseBlockPattern, 'block-size=8,blocks=1,number-at=1', 'the block number ends at byte 9'],
  [parseBlockPattern, 'block-size=99,blocks=1,pattern=ab,pattern-at=7,number-at=0', 'overlap'],
  [parseBlockPattern, 'block-size=8,blocks=1,pattern=5%', 'stray %'],
  [parseBlockPattern, 'block-size=8,blocks=1,pattern-at=1', 'without a pattern'],
  [parseTag, '18446744073709551616', 'the tag cannot be'],
  [parseTuning, 'max-request=1', 'cannot be 1'],
])('%$: a wrong argument is refused with its cause', (parse, text, cause) => {
  expect(() => parse(text)).toThrow(cause);
});

test('any bytes survive as a pattern', () => {
  const survives = (bytes: Uint8Array) => {
    const pattern = Buffer.from(bytes);
    expect(parseBlockPattern(`pattern=${escapePattern(pattern)},block-size=1k,blocks=1`).pattern).toEqual(
      pattern,
    );
  };
  fc.assert(fc.property(fc.uint8Array(), survives), { seed: 4 });
});

test('any text gives arguments or a cause and a remedy', () => {
  const word = fc.oneof(
    fc.constantFrom('random', 'offset=', 'blocks=', 'block-size=', 'pattern=', 'slots=', ',', '%', '8k'),
    fc.string(),
  );
  const isHandled = (words: string[]) => {
    for (const parse of [parseRangeAdvice, parseBlockPattern, parseTag, parseTuning]) {
      try {
        parse(words.join(''));
      } catch (error) {
        expect(error).toBeInstanceOf(RemedyError);
      }
    }
  };
  fc.assert(fc.property(fc.array(word), isHandled), { seed: 4 });
});
