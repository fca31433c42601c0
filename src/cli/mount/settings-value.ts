// What follows the = in a settings file. People bring the habits of shells, fstab and unit files to it,
// so each is either read as it is meant or refused.
import { type ByteString, textOf, utf8 } from '../../base/byte-string.ts';
import { nameOf } from '../options/option.ts';
import { isOptionName } from '../options/parse.ts';
import { UsageError } from '../usage-error.ts';

type Key = 'WHAT' | 'OPTIONS';
type Split = readonly [value: string, comment: string];

/** In a value without quotes. Each could also be part of a name, so none is guessed at. */
const DOUBTFUL: readonly (readonly [keys: readonly Key[], pattern: RegExp, cause: string, remedy: string])[] =
  [
    [['WHAT', 'OPTIONS'], /\\$/, 'the line ends in a backslash', 'keep the value on one line'],
    [
      ['WHAT', 'OPTIONS'],
      /\s(WHAT|OPTIONS)\s*=/i,
      'the line has two settings',
      'give each a line of its own',
    ],
    [['WHAT'], /;(\s|$)/, 'a ; follows the path', 'put a blank before a comment, or quotes around the value'],
    [['WHAT'], /\s(\/[/*]|--\s)/, 'the comment has no #', 'start it with #, or put quotes around the value'],
    [
      ['WHAT'],
      /\s(\/|-o\s)/,
      'more than the export follows WHAT=',
      'leave the mount point out and give options in OPTIONS=, or put quotes around the value',
    ],
    [['WHAT'], /[:/](["']).*\1$/, 'only a part is in quotes', 'put one pair around the whole value'],
  ];

/** `place` is the file and the line, for messages. */
export function settingValue(place: string, key: Key, text: string): string {
  const [value, comment] = /^\s*["'“‘]/.test(text) ? quoted(place, text) : bare(place, key, text);
  // To a shell, what follows a ; is the next command.
  const [, afterSemicolon = ''] = /^\s*;([^#]*)/.exec(comment) ?? [];
  if (/\b(WHAT|OPTIONS)\s*=/i.test(afterSemicolon)) {
    throw new UsageError(`${place}: the line has two settings`, 'give each a line of its own');
  }
  if (afterSemicolon.split(/[;,]/).some((item) => seemsOptions(key, item.trim()))) {
    throw new UsageError(
      `${place}: options follow a ;`,
      'separate options with commas in OPTIONS=, or start the comment with #',
    );
  }
  return value;
}

/** `hard ; xprtsec=tls` may be meant as a list, and as a comment it would give clear text. */
function seemsOptions(key: Key, item: string): boolean {
  if (/^[\w.-]+=|\b(xprt)?sec\s*=/i.test(item)) return true;
  if (key === 'WHAT' || item === '') return false;
  return item.split(/\s+/).every((word) => isOptionName(nameOf(word).toLowerCase()));
}

/** As in a shell, single quotes keep backslashes too. */
function quoted(place: string, text: string): Split {
  const [whole, double, single, curlyDouble, curlySingle, comment = ''] =
    /^\s*(?:"([^"]*)"|'([^']*)'|“([^”]*)”|‘([^’]*)’)\s*([#;].*)?$/s.exec(text) ?? [];
  if (whole === undefined) {
    throw new UsageError(`${place}: the quotes do not match`, 'put one pair around the whole value');
  }
  return [single ?? curlySingle ?? unescaped(place, double ?? curlyDouble ?? ''), comment];
}

/** A # or ; after a blank starts a comment, except in an option's own quotes. */
function bare(place: string, key: Key, text: string): Split {
  const marks = key === 'OPTIONS' ? /"[^"]*"|\s[#;]/g : /\s[#;]/g;
  const end = [...text.matchAll(marks)].find(([mark]) => !mark.startsWith('"'))?.index ?? text.length;
  const value = text.slice(0, end).trim();
  for (const [keys, pattern, cause, remedy] of DOUBTFUL) {
    if (keys.includes(key) && pattern.test(value)) throw new UsageError(`${place}: ${cause}`, remedy);
  }
  return [unescaped(place, value.replaceAll('\\ ', ' ')), text.slice(end)];
}

/** Other names with a $ exist, such as $RECYCLE.BIN. */
const VARIABLE = /\$(\{\w+\}|(USER|LOGNAME|UID|HOME|HOSTNAME)\b)/;

/** fstab's \040 and systemd's \x20 stand for bytes. Any other backslash is itself. */
function unescaped(place: string, value: string): string {
  const [variable] = VARIABLE.exec(value) ?? [];
  if (variable !== undefined) {
    throw new UsageError(
      `${place}: ${variable} is not expanded`,
      'write its value, or put single quotes around a name that has those characters',
    );
  }
  const bytes = utf8(value).replace(/\\(?:([0-3][0-7]{2})|x([\da-fA-F]{2}))/g, (_, octal, hex: string) =>
    String.fromCharCode(octal === undefined ? Number.parseInt(hex, 16) : Number.parseInt(octal, 8)),
  );
  const text = textOf(bytes as ByteString);
  if (text.includes('\0') || text.includes('\ufffd')) {
    throw new UsageError(
      `${place}: the value has a zero byte, or escapes that are not UTF-8`,
      'write the characters themselves',
    );
  }
  return text;
}
