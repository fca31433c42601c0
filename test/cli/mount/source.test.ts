import { expect, test } from 'vitest';
import { textOf } from '../../../src/base/byte-string.ts';
import { parseSource } from '../../../src/cli/mount/source.ts';

test.each([
  ['nas:/', 'nas', []],
  ['10.0.0.1://a/./b/', '10.0.0.1', ['a', 'b']],
  ['[::1]:/export', '::1', ['export']],
  ['[fe80::1%eth0]:/x', 'fe80::1%eth0', ['x']],
  ['nas.example:/my files, été/a:/b', 'nas.example', ['my files, été', 'a:', 'b']],
])('%s is read as a host and the names of a path', (text, host, names) => {
  const source = parseSource(text);
  expect([source.host, source.exportPath.map(textOf), source.text]).toEqual([host, names, text]);
});

test.each([
  ['::1:/export', 'the IPv6 address ::1 needs brackets; write [::1]:/export'],
  ['fe80::1%eth0:/x', 'write [fe80::1%eth0]:/x'],
  ['nas:2049:/x', 'write nas:/x and -o port=2049'],
  ['nfs://nas/x', 'is a URL'],
  ['nas:export', 'write it as SERVER:/EXPORT'],
  ['/mnt', 'write it as SERVER:/EXPORT'],
  [':/x', 'write it as SERVER:/EXPORT'],
  ['a,b:/x', 'name one server'],
  ['nas:/a/../b', 'give its plain path'],
])('%s is refused with the way to write it', (text, remedy) => {
  expect(() => parseSource(text)).toThrow(remedy);
});
