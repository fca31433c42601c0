// The file that `advicefile=` names: lines of `GLOB HINTS`.
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { getSystemErrorMap } from 'node:util';
import type { Advice } from '../../base/advice.ts';
import { parseAdvice } from '../../base/advice-text.ts';
import { oneLine } from '../../base/byte-string.ts';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { Glob } from './glob.ts';

const LARGEST_FILE = 256 * 1024;
const MOST_RULES = 1024;
const LONGEST_HINTS = 256;

export interface Rule {
  readonly line: number;
  readonly pattern: string;
  readonly glob: Glob;
  readonly advice: Advice;
}

const invalid = (cause: string, remedy: string): RemedyError => new RemedyError('EINVAL', cause, remedy);

/** Quotes go, and backslashes stay for the glob. Yields the pattern, and the rest of the line. */
function splitPattern(line: string): [pattern: string, rest: string] {
  let pattern = '';
  let quote: string | undefined;
  let at = 0;
  for (; at < line.length && (quote || !/\s/.test(line.charAt(at))); at++) {
    const character = line.charAt(at);
    if (character === '\\') pattern += character + line.charAt(++at);
    else if (character === quote) quote = undefined;
    else if (!quote && (character === '"' || character === "'")) quote = character;
    else pattern += character;
  }
  if (quote) throw invalid(`a ${quote} is not closed`, `close it, or write \\${quote}`);
  return [pattern, line.slice(at)];
}

function parseRule(text: string, line: number): Rule {
  if (/[\0\ufffd]/.test(text)) throw invalid('it is not UTF-8 text', 'save the file as UTF-8');
  const [pattern, rest] = splitPattern(text);
  const glob = new Glob(pattern);
  const [given = ''] = rest.split('#', 1);
  const hints = given
    .split(/[\s,+]+/)
    .filter(Boolean)
    .join(',');
  if (hints === '')
    throw invalid('no hint follows the pattern', 'write GLOB HINTS, such as: logs/** sequential_dontcache');
  if (hints.length > LONGEST_HINTS) throw invalid('too much follows the pattern', 'write GLOB HINTS');
  return { line, pattern, glob, advice: hints.toLowerCase() === 'none' ? 0 : parseAdvice(hints) };
}

/** Windows' editors also save UTF-16, with a byte-order mark. The decoder drops the mark. */
function decode(bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2);
  if (mark === 'feff') return decode(Buffer.from(bytes.subarray(0, bytes.length & ~1)).swap16());
  return new TextDecoder(mark === 'fffe' ? 'utf-16le' : 'utf-8').decode(bytes);
}

/** Throws a RemedyError that names `file` and the line. */
export function parseRules(bytes: Buffer, file: string): Rule[] {
  const rules: Rule[] = [];
  for (const [index, whole] of decode(bytes)
    .split(/\r\n|\r|\n/)
    .entries()) {
    const text = whole.trim();
    if (text === '' || text.startsWith('#')) continue;
    try {
      if (rules.length === MOST_RULES)
        throw invalid(`there are over ${MOST_RULES} rules`, 'use wider patterns');
      rules.push(parseRule(text, index + 1));
    } catch (error) {
      const [cause = '', ...remedy] = oneLine(messageOf(error)).split('; ');
      throw invalid(`${oneLine(file)}, line ${index + 1}: ${cause}`, remedy.join('; '));
    }
  }
  return rules;
}

/** It never blocks the event loop, so the file may be on the mount itself. */
export async function readRules(file: string): Promise<Rule[]> {
  const refuse = (why: string): RemedyError =>
    invalid(`the advice file ${oneLine(file)} ${why}`, 'name a text file with lines of GLOB HINTS');
  let bytes: Buffer;
  try {
    // A FIFO would wait for a writer.
    const handle = await open(file, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const stats = await handle.stat();
      if (!stats.isFile()) throw refuse('is not a regular file');
      if (stats.size > LARGEST_FILE) throw refuse(`is larger than ${LARGEST_FILE / 1024} KiB`);
      bytes = await handle.readFile();
    } finally {
      await handle.close();
    }
  } catch (error) {
    if (error instanceof RemedyError) throw error;
    const [, words = messageOf(error)] = getSystemErrorMap().get((error as { errno: number }).errno) ?? [];
    throw refuse(`cannot be read (${words})`);
  }
  return parseRules(bytes, file);
}
