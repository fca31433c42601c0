import { expect, test } from 'vitest';
import { textOf } from '../../../src/base/byte-string.ts';
import { parseExport } from '../../../src/cli/mount/request.ts';
import { parseSource } from '../../../src/cli/mount/source.ts';

test.each([
  ['nas:/', 'nas', []],
  ['10.0.0.1://a/./b/', '10.0.0.1', ['a', 'b']],
  ['[::1]:/export', '::1', ['export']],
  ['nas:export/a', 'nas', ['export', 'a']],
  ['[::1]:export', '::1', ['export']],
  ['nas:/100%25', 'nas', ['100%25']],
  ['NFS://nas', 'nas', []],
  ['nfs://nas:7//my%20files/%C3%A9té/100%2525', 'nas', ['my files', 'été', '100%25']],
  ['nfs4://[fe80::1%25eth0]:7/x', 'fe80::1%eth0', ['x']],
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
  ['nas:2049/x', 'write nfs://nas:2049/x for a port, or nas:/2049/x'],
  ['fd00:1::2:export', 'write it as SERVER:/EXPORT'],
  ['nas:', 'write it as SERVER:/EXPORT'],
  ['nfs:///x', 'names no server'],
  ['nfs://fd00::1/x', 'write [fd00::1]/x'],
  ['nfs://nas:65536/x', 'from 1 to 65535'],
  ['nfs://me@nas/x', 'give -o uid=N'],
  ['nfs://nas/x?xprtsec=tls', 'give options with -o'],
  ['nfs://nas/100%', 'as %25'],
  ['nfs://nas/a%2fb', 'no name can hold'],
  ['nfs://nas/a/%2E%2e', 'give its plain path'],
  ['/mnt', 'write it as SERVER:/EXPORT'],
  [':/x', 'write it as SERVER:/EXPORT'],
  ['a,b:/x', 'name one server'],
  ['nas:/a/../b', 'give its plain path'],
])('%s is refused with the way to write it', (text, remedy) => {
  expect(() => parseSource(text)).toThrow(remedy);
});

test("a URL's escapes are bytes, which need not be UTF-8", () => {
  expect(parseSource('nfs://nas/%E9').exportPath).toEqual(['\xe9']);
});

test("a URL's port is the mount's, and port= may not contradict it", () => {
  expect(parseExport('nfs://[::1]:7/x', '').options.port).toBe(7);
  expect(parseExport('nfs://nas/x', 'port=8').options.port).toBe(8);
  expect(() => parseExport('nfs://nas:7/x', 'port=8')).toThrow('name two ports');
});

test('addr= stands in for a server that is left out, and for no other', () => {
  expect(parseExport(':/x', 'addr=fd00::1').source.host).toBe('fd00::1');
  expect(parseExport(':/x', 'addr=10.0.0.1').source.host).toBe('10.0.0.1');
  expect(parseExport('nas:/x', 'addr=10.0.0.1').source.host).toBe('nas');
});
