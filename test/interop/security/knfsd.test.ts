// What only knfsd has: SP4_MACH_CRED, and delegations that need the backchannel.
import { copyFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { guest, startKnfsd, startProxy, waitFor } from '../../support/index.js';
import { daemon, startSite } from '../../support/security.js';

let site: Awaited<ReturnType<typeof startSite>>;
let server: Awaited<ReturnType<typeof startKnfsd>>;

beforeAll(async () => {
  site = await startSite();
  const machine = await guest();
  server = { ...(await startKnfsd()), host: 'localhost' };
  server.source = `localhost:${server.path}`;
  const keytab = join(machine.shared, 'nfs.keytab');
  copyFileSync(site.realm.keytab('nfs'), keytab);
  // The server needs only its key. It never talks to the KDC.
  await machine.run(
    `modprobe rpcsec_gss_krb5
     printf '[libdefaults]\\ndefault_realm = LAB.TEST\\n' >/tmp/krb5.conf
     printf '[General]\\nDomain = lab.test\\nLocal-Realms = LAB.TEST\\n' >/tmp/idmapd.conf
     export KRB5_CONFIG=/tmp/krb5.conf KRB5_KTNAME=${keytab} KRB5RCACHETYPE=none
     unshare --mount sh -c 'mount --bind /tmp/idmapd.conf /etc/idmapd.conf && rpc.svcgssd -n'
     chmod 1777 ${server.directory}
     mount --bind ${server.directory} ${server.directory}
     options=rw,insecure,no_root_squash,no_subtree_check
     exportfs -i -o fsid=0,sec=sys:krb5:krb5i:krb5p,$options '*:${machine.exportDirectory}'
     exportfs -i -o fsid=2203,sec=krb5p:krb5i:krb5,$options '*:${server.directory}'`,
  );
});

test.each(['sec=krb5', 'sec=krb5i', 'sec=krb5p', 'rw'])(
  'a user writes and reads back with %s',
  async (options) => {
    const mounted = await site.mount(server, options);
    await site.kinit(daemon);
    const script = `head -c 2500001 /dev/urandom | tee ${options} | md5sum; dd if=${options} iflag=direct bs=1M | md5sum`;
    const { stdout } = await mounted.run(script, { user: daemon });
    const onServer = await server.run(`md5sum <${options}; md5sum <${options}; stat -c %u ${options}`);
    expect(onServer.stdout).toBe(`${stdout}1\n`);
    await mounted.unmount();
  },
);

test('a delegation is recalled over the backchannel, also after a lost connection', async () => {
  const proxy = await startProxy(server);
  const mounted = await site.mount(proxy, 'sec=krb5i');
  await server.run('echo old >recalled');
  await waitFor(async () => {
    await mounted.run('cat recalled');
    return /deleg.*recalled/.test(await server.states());
  });
  proxy.cut();
  await waitFor(() => proxy.count('BIND_CONN_TO_SESSION') > 0);
  await server.run('echo new >recalled');
  expect(proxy.count('CB_RECALL')).toBeGreaterThan(0);
  expect((await mounted.run('cat recalled')).stdout).toBe('new\n');
});

test('under SP4_MACH_CRED the machine closes the file of a user whose ticket has run out', async () => {
  const mounted = await site.mount(server, 'sec=krb5i,nodeleg');
  await server.run('echo text >held');
  await site.kinit(daemon, '10s');
  const holder = mounted.start('exec 3<held; cd /; echo open; read -r', { user: daemon });
  await holder.waitForOutput('open');
  expect(await server.states()).toMatch(/open.*held/);
  await site.ticketHasRunOut(daemon);
  rmSync(site.cacheOf(daemon));
  holder.stdin.end('\n');
  await holder.succeeded();
  await waitFor(async () => !/open.*held/.test(await server.states()));
  expect(mounted.log()).toContain('user 1 has no valid Kerberos ticket');
});
