import { spawn } from 'node:child_process';
import { expect, test } from 'vitest';
import { parseSettings, readSettings } from '../../../src/cli/mount/settings-file.ts';
import { run, temporaryDirectory } from '../../support/index.js';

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
  ['comments after a semicolon', Buffer.from('WHAT=nas:/my files#1/été ; why\nOPTIONS="ro,port=7";why not')],
  [
    "fstab's escapes",
    Buffer.from('WHAT=nas:/my\\040files#1/\\303\\251té\t;why\nOPTIONS=ro,port=7 ; the NAS'),
  ],
  ["systemd's escapes", Buffer.from('WHAT="nas:/my\\x20files#1/été"\nOPTIONS=ro,port=7')],
  ["a shell's escape", Buffer.from('WHAT=nas:/my\\ files#1/été\nOPTIONS=ro,port=7 # soft')],
  ['a comment in Latin-1', Buffer.concat([Buffer.from('# \xe9\n', 'latin1'), Buffer.from(PLAIN)])],
])('a settings file with %s means the same', (_, bytes) => {
  expect(parseSettings('f', bytes)).toEqual({ what: 'nas:/my files#1/été', options: 'ro,port=7' });
});

test.each([
  ['OPTIONS=ro', 'f does not say what to mount'],
  ['WHAT=a:/\nOPTION=ro', 'f, line 2: OPTION=ro is not a setting'],
  ['WHAT=a:/\n\nWHAT=b:/', 'f, line 3: WHAT is set a second time'],
  ['WHAT=a:/x; why', 'f, line 1: a ; follows the path'],
  ['WHAT=a:/x // why', 'f, line 1: the comment has no #'],
  ['WHAT=a:/x OPTIONS=ro', 'f, line 1: the line has two settings'],
  ['WHAT=a:/x -- why', 'f, line 1: the comment has no #'],
  ['WHAT=a:/x -o ro', 'f, line 1: more than the export follows'],
  ['WHAT=a:/x /mnt nfs41 _netdev 0 0', 'f, line 1: more than the export follows'],
  ['WHAT=a:/home/$USER', 'f, line 1: $USER is not expanded'],
  ['WHAT=a:/\nOPTIONS="logfile=$HOME/log"', 'f, line 2: $HOME is not expanded'],
  ['WHAT=a:/"x y"', 'f, line 1: only a part is in quotes'],
  ['WHAT=a:/x\\000', 'f, line 1: the value has a zero byte'],
  ['WHAT=a:/\nOPTIONS=ro,\\\n  hard', 'f, line 2: the line ends in a backslash'],
  ['WHAT=a:/\nOPTIONS=hard ; xprtsec=tls for backups', 'f, line 2: options follow a ;'],
  ['WHAT=a:/\nOPTIONS="hard";ro', 'f, line 2: options follow a ;'],
  ['WHAT=a:/\nOPTIONS=hard ; tls', 'f, line 2: options follow a ;'],
  ['WHAT=a:/\nOPTIONS=hard ; ro noexec', 'f, line 2: options follow a ;'],
  ['WHAT=a:/\nOPTIONS=hard ;; ro', 'f, line 2: options follow a ;'],
  ['WHAT=a:/\nOPTIONS=hard ; sec = krb5p', 'f, line 2: options follow a ;'],
  ['WHAT=a:/\nOPTIONS=hard ; frob ; xprtsec=tls', 'f, line 2: options follow a ;'],
  ['WHAT=a:/x ; sec=krb5p', 'f, line 1: options follow a ;'],
  ['WHAT=a:/x ; OPTIONS=ro', 'f, line 1: the line has two settings'],
  ['WHAT="a:/x"; export OPTIONS="sec=krb5p"', 'f, line 1: the line has two settings'],
  ['WHAT="a:/', 'f, line 1: the quotes do not match'],
  ['WHAT=a:/\xe9', 'f, line 1: the text is not UTF-8'],
])('%j is refused, naming the place', (text, message) => {
  expect(() => parseSettings('f', Buffer.from(text, 'latin1'))).toThrow(message);
});

test.each([
  ['a:/x;y', 'a:/x;y'],
  ['a:/x ; users', 'a:/x'],
  ['a:/x # was OPTIONS=sec=sys', 'a:/x'],
  ['a:/x\\y$', 'a:/x\\y$'],
  ['a:/$RECYCLE.BIN', 'a:/$RECYCLE.BIN'],
  ["'a:/$USER'", 'a:/$USER'],
  ['a:/x - y', 'a:/x - y'],
  ['"a:/x ; y"', 'a:/x ; y'],
  ["'a:/x\\040y'", 'a:/x\\040y'],
  ['a:/x\\134040y', 'a:/x\\040y'],
])('WHAT=%s names %s', (text, what) => {
  expect(parseSettings('f', Buffer.from(`WHAT=${text}`)).what).toBe(what);
});

test("an option's own quotes keep a semicolon", () => {
  expect(parseSettings('f', Buffer.from('WHAT=a:/\nOPTIONS=logfile="/a ;b" ; why')).options).toBe(
    'logfile="/a ;b"',
  );
});

test('a file that is missing, a directory or endless is refused', () => {
  expect(() => readSettings('/no/such.conf')).toThrow(
    'cannot read /no/such.conf: no such file or directory;',
  );
  expect(() => readSettings('/')).toThrow('cannot read /: illegal operation on a directory;');
  expect(() => readSettings('/dev/zero')).toThrow('over 64 KiB');
});

test('a pipe is read to its end, so no option that comes later is lost', async () => {
  const pipe = `${temporaryDirectory()}/pipe`;
  await run(['mkfifo', pipe]);
  spawn('sh', ['-c', '{ echo WHAT=a:/; sleep 0.3; echo OPTIONS=xprtsec=tls; } >"$0"', pipe]);
  expect(readSettings(pipe).options).toBe('xprtsec=tls');
});
