import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { setUp } from '../../server/fixture.ts';
import { bin, freePort, run, start } from '../../support/index.js';
import { checkCommand, parseReport, reportOn } from './running.ts';

async function serving(options: Parameters<typeof setUp>[0] = {}) {
  const { server, faults, path } = await setUp(options);
  return { server, faults, directory: path(''), source: '127.0.0.1:/', port: await server.listen() };
}

const NO_4_2 = ['extended attributes', 'fallocate'];

test.each([
  [undefined, [], []],
  ['freebsd', ['owners'], ['domain=localdomain']],
  ['efs', ['versions', 'attributes', 'callbacks', 'delegations', ...NO_4_2], ['vers=4.1']],
  ['dcache', [], []],
  ['windows', ['versions', 'file system', 'letter case', ...NO_4_2], ['vers=4.1']],
] as const)('--write finds what sets %s apart, and leaves nothing behind', async (like, notes, advised) => {
  const place = await serving({ like });
  const before = place.server.state();
  expect(await reportOn(place, ['--write'])).toMatchObject({
    failures: [],
    notes,
    advised,
    untried: [],
    status: 0,
    format: 1,
  });
  expect([readdirSync(place.directory), place.server.state()]).toEqual([[], before]);
});

test('--write finds all that a minimal server lacks', async () => {
  const report = await reportOn(await serving({ like: 'minimal' }), ['--write']);
  expect(report.failures).toEqual([]);
  expect(report.notes).toEqual(
    expect.arrayContaining(['session', 'locks', 'modes', 'times', 'hard links', 'symbolic links']),
  );
  expect(report.row('session').facts).toMatchObject({ slots: 1, maxOperations: 5, maxRequest: 2048 });
});

test('without --write it prints a table, and sends nothing that changes a file', async () => {
  const place = await serving();
  writeFileSync(join(place.directory, 'f'), 'kept');
  const changed = () =>
    run(['stat', '-c', '%z', '.', 'f'], { cwd: place.directory }).then(({ stdout }) => stdout);
  const [before, calls] = [await changed(), place.faults.record()];
  const { stdout } = await run(checkCommand(place));
  expect(stdout).toMatch(/^versions +ok +4.1 and 4.2$/m);
  expect(stdout).toMatch(/^delegations +ok +granted\nlocks +ok/m);
  expect(stdout).toContain(`Advised options: port=${place.port}\n`);
  expect(calls.flat().filter((name) => /^(CREATE|WRITE|SETATTR|REMOVE|RENAME|LOCK)$/.test(name))).toEqual([]);
  expect(await changed()).toBe(before);
  expect(place.server.state()).toMatchObject({ clients: 1, opens: 0, delegations: 0 });
});

test('a server that loses data or locks fails', async () => {
  const place = await serving();
  const always = { times: Number.POSITIVE_INFINITY };
  const inverted = (result) => ({ ...result, data: result.data.map((byte) => ~byte) });
  place.faults.intercept('READ', async (_, real) => inverted(await real()), always);
  place.faults.intercept('LOCK', (args: object, real) => real({ ...args, lockType: 1 }), always);
  const { status, ok, failures } = await reportOn(place, ['--write', '-o', 'nodeleg,noextensions']);
  expect([status, ok]).toEqual([1, false]);
  expect(failures).toContain('data: another client reads other bytes');
  expect(failures).toContain('locks between clients: two clients hold conflicting locks');
});

test('it advises options for a server that has no locks, hangs up on a probe and is read-only', async () => {
  const place = await serving({ quirks: ['hangs-up-on-drafts'], readOnly: true });
  writeFileSync(join(place.directory, 'f'), '');
  place.faults.lack('LOCKT', Status.NOTSUPP);
  expect((await reportOn(place, ['--write'])).advised).toEqual(['noextensions', 'ro', 'local_lock=all']);
});

test("a server's words steer no terminal, and become no option", async () => {
  const place = await serving();
  const owner = 'root@x,suid\x1b[2J\n';
  place.faults.intercept('GETATTR', async (_, real) => ({ ...((await real()) as object), owner }), {
    times: Infinity,
  });
  const { stdout } = await run(checkCommand(place));
  expect(stdout).toContain('names in x,suid\\x1b[2J\\x0a;');
  expect(stdout).not.toContain('domain=');
});

test('an interrupted check removes its scratch directory', async () => {
  const place = await serving();
  const held = place.faults.holdCall('RENAME');
  const child = start(checkCommand(place, '--write', '--json'));
  await held.triggered;
  process.kill(child.pid, 'SIGINT');
  held.release();
  await child.exited;
  const { ok, untried, row } = parseReport(child.stdout());
  expect([ok, row('removal').result, readdirSync(place.directory)]).toEqual([false, 'ok', []]);
  expect(untried).toContain('open files');
});

test('a closed port, a missing export, a busy and a silent server each end the check with their remedy', async () => {
  const place = await serving();
  const failureOf = async (changes: object, ...words: string[]) => {
    const { status, failures } = await reportOn({ ...place, ...changes }, words);
    return `${status} ${failures}`;
  };
  expect(await failureOf({ port: await freePort() })).toMatch(
    /^1 reachable: .* refused the connection; check/,
  );
  expect(await failureOf({ source: '127.0.0.1:/none' })).toMatch(
    /^1 export: the server has no export \/none/,
  );
  place.faults.fail('GETATTR', Status.DELAY, { times: Infinity });
  expect(await failureOf({}, '-o', 'timeo=2')).toMatch(/^1 export: .*(ETIMEDOUT|did not answer)/);
  place.faults.freeze();
  expect(await failureOf({}, '-o', 'hard,timeo=5')).toMatch(
    /^1 (export|reachable): .* did not answer in 0.5 s/,
  );
});

test.each([
  [['nas'], 'names no server and export'],
  [['127.0.0.1:/', '-o', 'port=x'], 'port=x is not valid'],
  [['127.0.0.1:/', '-o', 'ro,port=1', '--write'], '--write cannot go with the option ro'],
])('check %j is refused in one line', async (words, cause) => {
  const { status, stdout, stderr } = await run([bin('nfs41ctl'), 'check', ...words], { check: false });
  expect([status, stdout, stderr.split('\n')]).toEqual([1, '', [expect.stringContaining(cause), '']]);
});
