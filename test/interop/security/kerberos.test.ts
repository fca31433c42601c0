import { randomBytes } from 'node:crypto';
import { chmodSync, chownSync, copyFileSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import {
  flipBit,
  mount,
  run,
  startGanesha,
  startProxy,
  temporaryDirectory,
  waitFor,
} from '../../support/index.js';
import { binUser, daemon, startSite, stranger } from '../../support/security.js';
import { markerIsOnTheWire, mountFailure } from './checks.ts';

let site: Awaited<ReturnType<typeof startSite>>;
beforeAll(async () => {
  site = await startSite();
});

async function kerberosServer(options = {}) {
  const server = await startGanesha({ realm: site.realm, ...options });
  chmodSync(server.directory, 0o1777);
  return server;
}

const refusal = async (mounted, script: string, user) =>
  (await mounted.run(script, { user, check: false })).stderr;

test.each([
  ['sys', true],
  ['krb5i', true],
  ['krb5p', false],
])('under sec=%s, whether a capture shows what was written is %s', async (flavor, shown) => {
  const mounted = await site.mount(await kerberosServer({ flavours: [flavor] }), `sec=${flavor}`);
  expect(await markerIsOnTheWire(mounted)).toBe(shown);
});

describe('whose ticket', () => {
  test('two users get their own rights, and a third without a ticket gets nothing, cached or not', async () => {
    const server = await kerberosServer();
    const mounted = await site.mount(server, 'sec=krb5i');
    await Promise.all([site.kinit(daemon), site.kinit(binUser)]);
    await mounted.run('echo open >public; (umask 077; echo secret >private); cat public private; ls -l', {
      user: daemon,
    });
    expect((await mounted.run('echo mine >own; cat public', { user: binUser })).stdout).toBe('open\n');
    expect((await server.run('stat -c %u public own')).stdout).toBe('1\n2\n');
    expect(await refusal(mounted, 'cat private', binUser)).toContain('Permission denied');

    // Neither someone else's cache under this user's name, nor the machine's key, is borrowed.
    copyFileSync(site.cacheOf(daemon), site.cacheOf(stranger));
    chmodSync(site.cacheOf(stranger), 0o644);
    for (const command of ['cat $M/public', 'stat $M/public', 'ls $M', 'touch $M/new']) {
      const { stderr } = await run(command, { user: stranger, env: { M: mounted.path }, check: false });
      expect(stderr, command).toContain('Permission denied');
    }
    expect(mounted.log().match(/user 1503 has no valid Kerberos ticket.*; run kinit/g)).toHaveLength(1);
  });

  test('a user who was refused gets in straight after kinit', async () => {
    const mounted = await site.mount(await kerberosServer(), 'sec=krb5');
    rmSync(site.cacheOf(daemon), { force: true });
    expect(await refusal(mounted, 'ls', daemon)).toContain('Permission denied');
    await site.kinit(daemon);
    await mounted.run('touch file', { user: daemon });
  });

  test("a mount made without root needs no keytab, only its owner's ticket", async () => {
    const server = await kerberosServer();
    const path = temporaryDirectory('mount');
    chownSync(path, daemon.uid, daemon.gid);
    const env = { ...site.env, KRB5_KTNAME: undefined, KRB5CCNAME: site.cacheOf(binUser) };
    rmSync(site.cacheOf(binUser), { force: true });
    rmSync(site.cacheOf(daemon), { force: true });
    expect(await mountFailure(server, 'sec=krb5', { env, user: daemon })).toMatch(/no valid .*; run kinit/);

    await site.kinit(daemon);
    renameSync(site.cacheOf(daemon), env.KRB5CCNAME);
    await mount(server, { path, env, user: daemon });
    await run(`echo text >${path}/file`, { user: daemon });
    expect((await server.run('stat -c %u file')).stdout).toBe('1\n');
  });

  test('a KDC that hangs holds up only the user who needs it', async () => {
    const mounted = await site.mount(await kerberosServer(), 'sec=krb5i');
    await site.kinit(daemon);
    await mounted.run('mkdir other');
    site.realm.freeze();
    const waiting = mounted.start('ls', { user: daemon });
    try {
      await mounted.run('cd other; for n in $(seq 100); do echo $n >file; cat file; done');
      expect(waiting.hasExited()).toBe(false);
    } finally {
      site.realm.thaw();
    }
    await waiting.succeeded();
  });
});

describe('a long copy ends with the right checksum', () => {
  const data = randomBytes(24 << 20);
  const third = data.length / 3;

  /** Calls `between` twice in mid-copy, each time with data still unwritten. */
  async function copyThrough(mounted, server, between: (round: number) => Promise<unknown>) {
    const copy = mounted.start('cat >copy', { user: daemon });
    for (const round of [0, 1]) {
      await new Promise((resolve) =>
        copy.stdin.write(data.subarray(round * third, (round + 1) * third), resolve),
      );
      await between(round);
    }
    copy.stdin.end(data.subarray(2 * third));
    await copy.succeeded();
    expect(readFileSync(join(server.directory, 'copy')).equals(data)).toBe(true);
    await mounted.run(['cmp', 'copy', join(server.directory, 'copy')], { user: daemon });
  }

  test('when its ticket runs out and is renewed only afterwards', async () => {
    const server = await kerberosServer();
    const mounted = await site.mount(server, 'sec=krb5p');
    await site.kinit(daemon, '10s');
    await copyThrough(mounted, server, async (round) => {
      if (round === 0) return site.ticketHasRunOut(daemon);
      await waitFor(() => mounted.log().includes('user 1 has no valid Kerberos ticket'));
      return site.kinit(daemon);
    });
  });

  test('when the server restarts', async () => {
    const server = await kerberosServer({ lease: 5 });
    const mounted = await site.mount(server, 'sec=krb5i,nconnect=2');
    await site.kinit(daemon);
    await copyThrough(mounted, server, async (round) => round === 1 && server.restart());
  });
});

test('a writer that waits for a ticket can be killed, and its data is written after kinit', async () => {
  const server = await kerberosServer();
  const mounted = await site.mount(server, 'sec=krb5i');
  await site.kinit(daemon, '10s');
  const writer = mounted.start('exec 3>kept; echo open; read -r; echo text >&3; exec sleep 600', {
    user: daemon,
  });
  await writer.waitForOutput('open');
  await site.ticketHasRunOut(daemon);
  writer.stdin.end('\n');
  await waitFor(() => mounted.log().includes('user 1 has no valid Kerberos ticket'));
  writer.kill();
  await writer.exited;
  await site.kinit(daemon);
  await waitFor(() => readFileSync(join(server.directory, 'kept'), 'utf8') === 'text\n');
});

test('under krb5i a reply with a flipped bit is dropped, and its call replayed under a new number', async () => {
  const server = await kerberosServer();
  const data = randomBytes(8192);
  writeFileSync(join(server.directory, 'file'), data);
  const proxy = await startProxy(server);
  const mounted = await site.mount(proxy, 'sec=krb5i');
  // In the checksum, the data, the results before it, the sequence number and the verifier.
  const places = [() => 1, () => 4000, (size) => size - 80, (size) => size - 59, (size) => size - 40];
  for (const fromEnd of places) {
    const connections = proxy.connections;
    proxy.onReply = (reply, call) => {
      if (!call.operations.includes('READ')) return;
      flipBit(reply, fromEnd(reply.bytes.length));
      proxy.onReply = undefined;
    };
    await mounted.run(`dd if=file iflag=direct bs=8k count=1 | cmp - ${server.directory}/file`);
    expect(proxy.connections).toBe(connections + 1);
  }
  proxy.onReply = (reply, call) => {
    if (!call.operations.includes('CREATE')) return;
    flipBit(reply);
    proxy.onReply = undefined;
  };
  await mounted.run('mkdir once');
  expect(proxy.count('CREATE')).toBe(2);
});

describe('negotiation', () => {
  const flavorOf = async (mounted) => /\b(krb5[ip]?|sys)\b/.exec(await mounted.ctl('status'))?.[1];

  test.each([
    ['', ['krb5p'], 'krb5p'],
    ['', ['krb5'], 'krb5'],
    ['sec=sys:krb5i', ['krb5i', 'krb5p'], 'krb5i'],
    ['sec=krb5p:sys', ['krb5', 'sys'], 'sys'],
  ])('"%s" on an export with %j gives %s', async (options, flavours, chosen) => {
    const mounted = await site.mount(await kerberosServer({ flavours }), options);
    await mounted.run('echo text >file; cat file');
    expect(await flavorOf(mounted)).toBe(chosen);
    await mounted.unmount();
  });

  test('without a keytab, an export that also allows sys is mounted with that', async () => {
    const server = await kerberosServer({ flavours: ['krb5p', 'sys'] });
    expect(await flavorOf(await mount(server, { env: { ...site.env, KRB5_KTNAME: '/nonexistent' } }))).toBe(
      'sys',
    );
  });

  test('an export below the root gets its own flavour, unless sec= rules that out', async () => {
    const below = temporaryDirectory('below');
    chmodSync(below, 0o1777);
    const moreConfiguration = `EXPORT { Export_Id = 2; Path = "${below}"; Pseudo = /below; Protocols = 4;
      Access_Type = RW; Squash = No_Root_Squash; SecType = krb5p; FSAL { Name = VFS; } }`;
    const server = {
      ...(await kerberosServer({ flavours: ['sys'], moreConfiguration })),
      source: 'localhost:/',
    };
    const mounted = await site.mount(server);
    expect((await mounted.run('ls')).stdout).toBe('below\nexport\n');
    await mounted.run(
      'mkdir below/directory; echo text >below/directory/file; ls -lR; mv below/directory/file below',
    );
    expect(readFileSync(join(below, 'file'), 'utf8')).toBe('text\n');
    const within = (name: string) => ({
      server,
      run: (script: string) => mounted.run(`cd ${name}; ${script}`),
    });
    expect(await markerIsOnTheWire(within('below'))).toBe(false);
    expect(await markerIsOnTheWire(within('export'))).toBe(true);
    await mounted.run('cat below/file');
    expect(await refusal(mounted, 'cat below/file', stranger)).toContain('Permission denied');

    expect(await refusal(await site.mount(server, 'sec=sys'), 'ls below', undefined)).toContain(
      'Permission denied',
    );
  });
});

describe('one line names the remedy', () => {
  test.each(['sec=krb5', 'rw'])('for no keytab, with %s', async (options) => {
    const env = { ...site.env, KRB5_KTNAME: '/nonexistent' };
    expect(await mountFailure(await kerberosServer(), options, { env })).toMatch(/keytab.*; .*KRB5_KTNAME/);
  });

  test("for a keytab without a machine's principal", async () => {
    const env = { ...site.env, KRB5_KTNAME: site.realm.keytab('bin') };
    expect(await mountFailure(await kerberosServer(), 'sec=krb5', { env })).toContain('has no host/');
  });

  test('for an unknown service principal', async () => {
    const settings = { env: site.env, source: '127.0.0.1:/export' };
    expect(await mountFailure(await kerberosServer(), 'sec=krb5', settings)).toContain('nfs/127.0.0.1');
  });

  test('for a flavour that the export does not allow', async () => {
    const server = await kerberosServer({ flavours: ['krb5p'] });
    expect(await mountFailure(server, 'sec=sys', { env: site.env })).toContain('mount with sec=krb5p');
  });

  test('for a server without Kerberos', async () => {
    const settings = { env: site.env, source: 'localhost:/export' };
    expect(await mountFailure(await startGanesha(), 'sec=krb5', settings)).toContain('Kerberos turned on');
  });

  test('for a KDC that is down', async () => {
    const server = await kerberosServer();
    await site.realm.kill();
    try {
      expect(await mountFailure(server, 'sec=krb5', { env: site.env })).toContain('KDC does not answer');
    } finally {
      await site.realm.start();
    }
  });
});
