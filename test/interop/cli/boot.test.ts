// One boot of systemd in the guest (./boot), seen from a unit inside it (./work) and from knfsd.
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { guest, projectRoot, startKnfsd } from '../../support/index.js';

let server: Awaited<ReturnType<typeof startKnfsd>>;
let results: string;
let journal: Record<string, string>[];
const seen = (name: string) => readFileSync(`${results}/${name}`, 'utf8');

beforeAll(async () => {
  const machine = await guest();
  server = await startKnfsd();
  results = mkdtempSync(`${machine.shared}/boot-`);
  await server.run('echo hello >greeting');
  await machine.run([`${projectRoot}/test/interop/cli/boot`, server.path, results], { timeout: 840_000 });
  if (!existsSync(`${results}/late`)) throw new Error(`${seen('work.log')}\n${seen('journal.txt')}`);
  journal = seen('journal.json')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}, 900_000);

const logged = (pattern: RegExp) => journal.filter(({ MESSAGE }) => pattern.test(MESSAGE));

test('a later unit reads from the template service, the fstab line and the automount', () => {
  expect(seen('greetings')).toBe('hello\n'.repeat(3));
});

test('no mount is tried before the network is online', () => {
  expect(logged(/10\.41\.0\.1.*trying again/)).toEqual([]);
});

test('findmnt and df show the export, once each even after mount -a', () => {
  const source = `10.41.0.1:${server.path}`;
  const mounts = JSON.parse(seen('mounts.json')).filesystems.sort((a, b) => a.target.localeCompare(b.target));
  expect(mounts).toMatchObject([
    { target: '/srv/by fstab', source: `${source}/`, options: expect.stringMatching(/^rw,nodev,/) },
    { target: '/srv/by service', source, options: expect.stringMatching(/^rw,nosuid,nodev,/) },
    { target: '/srv/data', source },
  ]);
  expect(seen('df')).toBe(`${source}\n`);
});

test('after SIGKILL the service comes back by itself with a working mount', () => {
  expect(seen('after-kill')).toBe('hello\n');
});

test('a server that comes up 20 s after the client still ends in a mount', () => {
  expect(seen('late')).toBe('hello\n');
  expect(logged(/10\.41\.1\.1.*trying again/)).not.toEqual([]);
});

test('the journal has the lines with their priorities, also from a daemon that mount started', () => {
  const from = (transport: string, priority: string) => ({
    SYSLOG_IDENTIFIER: 'nfs41-mount',
    _TRANSPORT: transport,
    PRIORITY: priority,
  });
  expect(logged(/^mounted .* on \/srv\/by service/)[0]).toMatchObject(from('stdout', '6'));
  expect(logged(/^removed a dead mount/)[0]).toMatchObject(from('stdout', '4'));
  expect(logged(/^mounted .* on \/srv\/by fstab/)[0]).toMatchObject(from('syslog', '6'));
  expect(logged(/^\/srv\/by fstab: .*OPEN/)[0]).toMatchObject(from('syslog', '7'));
});

test('what was written just before shutdown is whole on the server, even in a file never closed', async () => {
  const script = `for name in 'by service' 'by fstab' data; do cmp "last $name" "${results}/last $name"; done`;
  expect((await server.run(`${script}; cat last* | wc -c; cat 'held open'`)).stdout).toBe(
    `${3 << 20}\nnever closed`,
  );
});
