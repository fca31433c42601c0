// `nfs41ctl top` and `trace` on a real mount, for any server.
import { chmodSync, chownSync, linkSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { bin, mount, run, start, startProxy, users, waitFor } from '../../../support/index.js';
import { onTerminal } from './terminal.ts';

const NASTY = 'a\n"b"\x1b[31m\u009b\u202e\\';
const NASTY_TEXT = '"a\\n\\"b\\"\\u001b[31m\\u009b\\u202e\\\\"';
const UNSAFE = /[^\n\P{Cc}]|\u202e/u;

/** `end` yields what was printed, and for JSON also its records. */
export async function startTrace(mounted, flags = ['--json'], user = undefined) {
  const tracing = start([bin('nfs41ctl'), 'trace', mounted.path, ...flags], { user });
  await tracing.waitForOutput('tracing ');
  return {
    ...tracing,
    async end() {
      tracing.kill('SIGINT');
      const { stdout } = await tracing.succeeded();
      const json = flags.includes('--json') ? stdout.split('\n').filter(Boolean) : [];
      return { stdout, lines: json.map((line) => JSON.parse(line)) };
    },
  };
}

const operationsOf = (line) => line.rpcs.flatMap(({ operations }) => operations).join(' ');

export function watchingCases(startServer) {
  let proxy;
  let mounted;
  beforeAll(async () => {
    const server = await startServer();
    const at = (name: string) => join(server.directory, name);
    for (const name of ['hot', 'one', 'two', 'stuck', 'public', 'linked', NASTY])
      writeFileSync(at(name), Buffer.alloc(8192), { mode: 0o644 });
    mkdirSync(at('private'));
    linkSync(at('linked'), at('private/secret-name'));
    chownSync(at('private'), users.bob.uid, users.bob.gid);
    chmodSync(at('private'), 0o700);
    proxy = await startProxy(server);
    mounted = await mount(proxy, { options: 'nodeleg' });
  });
  const directRead = (file: string) => [
    'dd',
    `if=${file}`,
    'iflag=direct',
    'bs=4k',
    'count=1',
    'of=/dev/null',
  ];
  const holdRead = () =>
    proxy.hold(({ operations }) => operations.some((name) => /^READ(_WITH|$)/.test(name)));
  const topOnce = async (flags = [], user = undefined) =>
    (await run([bin('nfs41ctl'), 'top', mounted.path, '--count=1', '--interval=200ms', ...flags], { user }))
      .stdout;

  test("top's first screen on a terminal names the process and the file that it hammers, and q ends it", async () => {
    // The reads come from another thread than the first.
    const script = `process.title = 'ham\\x1bmer'; const fs = require('fs');
      const file = fs.openSync(process.argv[1], fs.constants.O_DIRECT);
      const again = () => fs.read(file, Buffer.alloc(4096), 0, 4096, 0, again); again(); console.log('hammering')`;
    const hammer = mounted.start([process.execPath, '-e', script, NASTY]);
    await hammer.waitForOutput('hammering');
    const terminal = onTerminal([bin('nfs41ctl'), 'top', mounted.path], { columns: 100 });
    await waitFor(() => terminal.output().includes('\x1b[?7h'));
    terminal.type('q');
    expect(await terminal.exited).toEqual([0, null]);
    hammer.kill();
    const [, screen] = terminal
      .output()
      .replaceAll('\r', '')
      .split(/.\[\?7[lh]/);
    const [, , , heading, first] = screen.split('\n');
    expect(heading).toMatch(/PID .*COMMAND +CALL +CALLS\/s .*WAIT .*HITS .*FILE$/);
    expect(first).toMatch(new RegExp(`^ +${hammer.pid} .*"ham\\\\u001bmer" +read +[1-9]`));
    expect(first.length).toBeLessThanOrEqual(100);
    expect(first.endsWith(NASTY_TEXT.slice(-20))).toBe(true);
    expect(screen).not.toMatch(UNSAFE);
    expect(JSON.parse(await mounted.ctl('status', '--json')).watchers).toBe(0);
  });

  test('a line has the caller, path, size, result and RPCs, and a name stays text', async () => {
    const [json, text] = await Promise.all([startTrace(mounted), startTrace(mounted, [])]);
    const reader = mounted.start(directRead(NASTY), { user: users.alice });
    await reader.succeeded();
    await mounted.run('echo data > new; mv new newer; ! stat missing; sync newer');
    const [{ lines, stdout }, plain] = await Promise.all([json.end(), text.end()]);
    const find = (call: string, path: string) =>
      lines.find((line) => line.call === call && line.path === path);
    const read = find('read', NASTY);
    expect(read).toMatchObject({
      pid: reader.pid,
      uid: users.alice.uid,
      command: 'dd',
      size: 4096,
      result: 'OK',
    });
    expect(read.rpcs).toMatchObject([{ status: 'NFS4_OK' }]);
    expect(operationsOf(read)).toContain('READ');
    expect(read.ms).toBeGreaterThanOrEqual(read.rpcs[0].ms);
    expect(find('release', NASTY)).toMatchObject({ pid: reader.pid, uid: users.alice.uid });
    expect(operationsOf(find('create', 'new'))).toContain('OPEN');
    expect(find('write', 'new')).toMatchObject({ size: 5, offset: '0', rpcs: [] });
    expect(
      lines
        .filter(({ call, path }) => call === 'close' && path === 'new')
        .map(operationsOf)
        .join(),
    ).toContain('WRITE');
    // mv first tries RENAME_NOREPLACE.
    const rename = lines.findLast(({ call }) => call === 'rename');
    expect(rename.target).toBe('newer');
    expect(operationsOf(rename)).toContain('RENAME');
    expect(find('lookup', 'missing').result).toBe('ENOENT');
    expect(plain.stdout).toContain(` OK      ${NASTY_TEXT}  [READ`);
    expect(stdout + plain.stdout).not.toMatch(UNSAFE);
  });

  test("--slower leaves out quick requests, and a request that waits is not given another's RPCs", async () => {
    const [all, none] = await Promise.all([
      startTrace(mounted),
      startTrace(mounted, ['--json', '--slower', '60min']),
    ]);
    const held = holdRead();
    const first = mounted.start(directRead('one'));
    await held.arrived;
    await mounted.run(directRead('two'));
    await mounted.run([...directRead('one'), 'skip=1']);
    held.release();
    await first.succeeded();
    const reads = (await all.end()).lines.filter(({ call }) => call === 'read');
    const seen = reads.map((line) => [line.path, line.offset, operationsOf(line).match(/READ/g).length]);
    expect(seen).toEqual([
      ['two', '0', 1],
      ['one', '4096', 1],
      ['one', '0', 1],
    ]);
    expect((await none.end()).lines).toEqual([]);
  });

  test('top shows a request that was stuck before it began', async () => {
    const held = holdRead();
    const stuck = mounted.start(directRead('stuck'));
    await held.arrived;
    const { rows } = JSON.parse(await topOnce(['--json']));
    held.release();
    await stuck.succeeded();
    expect(rows[0]).toMatchObject({
      pid: stuck.pid,
      command: 'dd',
      path: 'stuck',
      call: 'read',
      calls: 0,
      waiting: 1,
    });
  });

  test("a user sees neither another's calls, nor the name that another knows their file by", async () => {
    const alice = mounted.start('exec 3< linked; echo open; read; cat <&3 public - > /dev/null', {
      user: users.alice,
    });
    await alice.waitForOutput('open');
    const [hers, roots] = await Promise.all([
      startTrace(mounted, ['--json'], users.alice),
      startTrace(mounted),
    ]);
    const bob = mounted.start('exec 3< private/secret-name 4< hot; echo open; read', { user: users.bob });
    await bob.waitForOutput('open');
    const table = await topOnce(['--json'], users.alice);
    expect(JSON.parse(table).rows).toMatchObject([
      { pid: alice.pid, path: expect.stringMatching(/^\?\/inode-/) },
    ]);
    expect(await topOnce([], users.bob)).toMatch(/yours only.*private\/secret-name/s);
    for (const each of [alice, bob]) each.stdin.end('\n');
    await Promise.all([alice.succeeded(), bob.succeeded()]);
    const { stdout, lines } = await hers.end();
    expect(new Set(lines.map(({ uid }) => uid))).toEqual(new Set([users.alice.uid]));
    expect(lines).toContainEqual(expect.objectContaining({ call: 'open', path: 'public' }));
    expect(stdout + table).not.toMatch(/secret|private|hot/);
    expect((await roots.end()).stdout).toContain('private/secret-name');
  });

  test('a reader that stops loses lines and is told so, while the mount goes on', async () => {
    const tracing = await startTrace(mounted, ['--json'], users.alice);
    tracing.kill('SIGSTOP');
    await mounted.run('touch sink; chmod 666 sink');
    await mounted.run('dd if=/dev/zero of=sink bs=1 count=3000', { user: users.alice });
    tracing.kill('SIGCONT');
    await tracing.waitForOutput('"lost"');
    await mounted.run('cat public', { user: users.alice });
    const { lines } = await tracing.end();
    expect(lines.filter(({ call }) => call === 'write').length).toBeLessThan(3000);
    expect(lines.findLastIndex(({ path }) => path === 'public')).toBeGreaterThan(
      lines.findIndex((line) => 'lost' in line),
    );
  });
}
