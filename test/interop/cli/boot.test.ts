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
  await server.run('echo hello >greeting; chmod 777 .');
  await machine.run([`${projectRoot}/test/interop/cli/boot`, server.path, results], { timeout: 1_440_000 });
  if (!existsSync(`${results}/ready`)) throw new Error(`${seen('work.log')}\n${seen('journal.txt')}`);
  journal = seen('journal.json')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
}, 1_500_000);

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

const compare = (name: string) => server.run(['cmp', name, `${results}/${name}`], { check: false });
const SAME = { status: 0, stdout: '', stderr: '' };

test('what a unit wrote and closed as it stopped is whole on the server', async () => {
  for (const name of ['by service', 'by fstab', 'data']) expect(await compare(`last ${name}`)).toEqual(SAME);
});

test('a unit that is not ordered against a busy mount can still write to it as it stops', async () => {
  expect((await server.run('cat unordered')).stdout).toBe('saved\n');
});

test.each([
  ['an fstab line', 'by fstab'],
  ['an automount unit', 'data'],
  ['the template service', 'by service'],
  ["a user's unit", 'nas'],
  ['a command in a session', 'by hand'],
])(
  'a power-off waits for a file that is open on the mount of %s, past the stop timeouts',
  async (_, name) => {
    expect(await compare(`held ${name}`)).toEqual(SAME);
    const timeOf = (pattern: RegExp) => Number(logged(pattern).at(-1)?.__MONOTONIC_TIMESTAMP) / 1e6;
    const ended = timeOf(new RegExp(`^unmounted .* from /srv/(ann/)?${name}$`));
    // The slowed cable sees to this. Without it the test would prove nothing about the timeouts.
    expect(ended - timeOf(/^Stopped work\.service/)).toBeGreaterThan(120);
    expect(ended).toBeLessThan(timeOf(/^the cable is pulled/));
  },
);

test('the units have no ordering cycle, and no daemon gives up on a file', () => {
  expect(logged(/ordering cycle|could not flush|cannot move process|is not installed/)).toEqual([]);
});
