import { expect, test } from 'vitest';
import { parseSettings, readSettings } from '../../../src/cli/mount/settings-file.ts';

const PLAIN = 'WHAT=nas:/my files#1/été\nOPTIONS=ro,port=7\n';

test.each([
  ['plain', Buffer.from(PLAIN)],
  ['CRLF line ends', Buffer.from(PLAIN.replaceAll('\n', '\r\n'))],
  ['CR line ends and no last one', Buffer.from(PLAIN.trim().replaceAll('\n', '\r'))],
  ['a byte-order mark', Buffer.from(`\ufeff${PLAIN}`)],
  ['UTF-16', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(PLAIN, 'utf16le').swap16()],
  ['quotes', Buffer.from(`WHAT="nas:/my files#1/été"\nOPTIONS='ro,port=7' # why\n`)],
  ['comments and blank lines', Buffer.from(`# a\n\n ; b\n${PLAIN.replace('7', '7  # c')}\n\n`)],
  [
    'blanks, export and lower case',
    Buffer.from('  export what = nas:/my files#1/été \t\nOPTIONS =\tro,port=7'),
  ],
  ['a comment in Latin-1', Buffer.concat([Buffer.from('# \xe9\n', 'latin1'), Buffer.from(PLAIN)])],
])('a settings file with %s means the same', (_, bytes) => {
  expect(parseSettings('f', bytes)).toEqual({ what: 'nas:/my files#1/été', options: 'ro,port=7' });
});

test.each([
  ['OPTIONS=ro', 'f does not say what to mount'],
  ['WHAT=a:/\nOPTION=ro', 'f, line 2: OPTION=ro is not a setting'],
  ['WHAT=a:/\n\nWHAT=b:/', 'f, line 3: WHAT is set a second time'],
  ['WHAT="a:/', 'f, line 1: the quotes do not match'],
  ['WHAT=a:/\xe9', 'f, line 1: the text is not UTF-8'],
])('%j is refused, naming the place', (text, message) => {
  expect(() => parseSettings('f', Buffer.from(text, 'latin1'))).toThrow(message);
});

test('a file that is missing, a directory or endless is refused', () => {
  expect(() => readSettings('/no/such.conf')).toThrow(
    'cannot read /no/such.conf: no such file or directory;',
  );
  expect(() => readSettings('/')).toThrow('cannot read /: illegal operation on a directory;');
  expect(() => readSettings('/dev/zero')).toThrow('over 64 KiB');
});
