// node test/interop/pnfs/on-cluster.js [WORD]
//
// pNFS on a cluster that others wrote: NFS-Ganesha on Gluster. It is run by hand, as root, after `npm run build`, and needs
// fio, gcc, iproute2, krb5-kdc, nfs-ganesha-gluster and glusterfs-server. With WORD, only the checks that have it in their name run.
// A client that falls back gets the right data too, so bytes are counted at the nodes' own sockets.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { table as cases } from '../../behaviour/table.js';
import { killDaemon } from '../../restart/storm.js';
import {
  bin,
  cleanUp,
  mount,
  onCleanUp,
  run,
  start,
  temporaryDirectory,
  waitFor,
} from '../../support/index.js';
import { startSite } from '../../support/security.js';
import { exportAt } from '../../support/server-process.js';

const MIB = 1 << 20;
const SIZE = 32 * MIB + 12_345;
const DATA_NODES = [2, 3];
const PRINCIPAL = 'nfs/192.0.2.1';
/** These fail under `nopnfs` too. The server keeps whole seconds, drops a file's set-group-ID and sticky bits, and clears no set-user-ID bit. */
const SERVER_FAILS = [
  'chmod sets all twelve bits on files and directories',
  'times are kept to the nanosecond',
  'chmod and link move the change time, and not the modification time',
  "making, renaming and removing a name move its directory's modification time",
  "a write by another user clears a file's set-user-ID bit",
];

const home = temporaryDirectory('cluster');
const source = join(temporaryDirectory(), 'source');
const site = await startSite();
const cluster = start([fileURLToPath(new URL('start-cluster', import.meta.url)), home], {
  env: site.realm.env,
  timeout: 1_800_000,
});
onCleanUp(() => cluster.kill());
let inNetwork;
let inProcesses;

const mountCluster = (...options) =>
  mount(exportAt('192.0.2.1', 2049, '/export'), { options, env: site.env, wrapper: inNetwork });
const starts = (node) =>
  readFileSync(join(home, `node${node}/log`), 'utf8').split('SERVER INITIALIZED').length - 1;
const nodeOf = (name) => DATA_NODES.find((node) => existsSync(join(home, `node${node}/brick`, name)));
const onBrick = (name) => join(home, `node${nodeOf(name)}/brick`, name);
const signal = (node, name) =>
  run([...inProcesses, 'kill', `-${name}`, readFileSync(join(home, `node${node}/pid`), 'utf8').trim()]);
const fallbacks = (mounted) => mounted.log().match(/stands in/g)?.length ?? 0;
const writtenTo = async (mounted, node) =>
  JSON.parse(await mounted.ctl('stats', '--json')).servers.find(({ name }) => name === `192.0.2.${node}:2049`)
    ?.writtenBytes ?? 0;

/** What the open NFS connections of these nodes have `received` or `sent`, in all. */
async function traffic(direction, ...nodes) {
  const filter = nodes.map((node) => `src 192.0.2.${node}:2049`).join(' or ');
  const { stdout } = await run([...inNetwork, 'ss', '-Htin', filter]);
  return [...stdout.matchAll(new RegExp(`bytes_${direction}:(\\d+)`, 'g'))].reduce(
    (sum, [, bytes]) => sum + Number(bytes),
    0,
  );
}

/** Runs fio with verification, calls `disturb` with the file's node once data flows, and verifies again through the metadata server. */
async function underFio(mounted, name, words, disturb) {
  const job = `fio --name=${name} --filename=${name} --size=96m --fallocate=none --verify=crc32c --verify_fatal=1 --verify_state_save=0 ${words}`;
  const before = await traffic('received', ...DATA_NODES);
  const fio = mounted.start(`${job} --rate=,24m --end_fsync=1`);
  await fio.waitUntil(
    async () => (await traffic('received', ...DATA_NODES)) > before + 16 * MIB,
    'data at the nodes',
  );
  await disturb(nodeOf(name));
  await fio.succeeded();
  const plain = await mountCluster('nopnfs');
  await plain.run(`${job} --verify_only`);
  await plain.run(['cmp', name, onBrick(name)]);
  await plain.unmount();
}

async function whileDown(node, work) {
  const [hold, before] = [join(home, `node${node}/hold`), starts(node)];
  writeFileSync(hold, '');
  await signal(node, 'KILL');
  return work(async () => {
    rmSync(hold);
    await waitFor(() => starts(node) > before);
  });
}

async function killedUnderFio(name, words) {
  const mounted = await mountCluster();
  let revive;
  await underFio(mounted, name, words, (node) => whileDown(node, (again) => (revive = again)));
  assert.equal(fallbacks(mounted), 1, mounted.log());
  await revive();
  const before = await writtenTo(mounted, nodeOf(name));
  await waitFor(
    async () => {
      await mounted.run(['dd', `if=${source}`, `of=${name}`, 'bs=1M', 'count=4', 'conv=notrunc']);
      return (await writtenTo(mounted, nodeOf(name))) > before;
    },
    { timeout: 120_000, what: 'the data server to be used again' },
  );
  await mounted.unmount();
}

/** Starts a node again, with Kerberos in place of sec=sys. */
async function kerberize(node) {
  await run(['kadmin.local', 'ktadd', '-norandkey', '-k', join(home, `node${node}/nfs.keytab`), PRINCIPAL], {
    env: site.env,
  });
  await whileDown(node, (again) => again());
}

const CHECKS = {
  async 'large files go to the data servers, come from them, and match on the bricks'() {
    const names = ['a', 'b', 'c', 'd', 'e', 'f'];
    const writer = await mountCluster();
    for (const name of names) await writer.run(['cp', source, name]);
    for (const node of DATA_NODES) {
      const own = names.filter((name) => nodeOf(name) === node).length;
      assert.ok((await traffic('received', node)) >= own * SIZE);
    }
    assert.ok((await traffic('received', 1)) < MIB);
    await writer.unmount();
    const reader = await mountCluster();
    for (const name of names) await reader.run(`cmp ${source} ${name}; cmp ${source} ${onBrick(name)}`);
    assert.ok((await traffic('sent', ...DATA_NODES)) >= names.length * SIZE);
    assert.ok((await traffic('sent', 1)) < MIB);
    assert.equal(fallbacks(writer) + fallbacks(reader), 0);
    await reader.unmount();
  },

  async 'with nopnfs, the data servers get nothing'() {
    const mounted = await mountCluster('nopnfs');
    await mounted.run(`cp ${source} plain; cmp ${source} plain`);
    assert.equal(await traffic('received', ...DATA_NODES), 0);
    await mounted.unmount();
  },

  async 'a file that is synced as it grows, cut, locked and removed keeps its bytes'() {
    const mounted = await mountCluster('cachesize=16M');
    await mounted.run(
      `dd if=${source} of=grown bs=1M & while kill -0 $! 2>/dev/null; do sync grown || true; done; wait $!`,
    );
    await run(['cmp', source, onBrick('grown')]);
    await mounted.run(`
      truncate -s 3000000 grown; flock grown dd if=${source} of=grown bs=1M skip=2 seek=2 conv=notrunc oflag=dsync
      exec 3<grown; rm grown; dd iflag=fullblock bs=1M <&3 | cmp - ${source}`);
    assert.equal(fallbacks(mounted), 0, mounted.log());
    await mounted.unmount();
  },

  async 'two clients that extend one file keep what the other wrote'() {
    const [a, b] = [await mountCluster(), await mountCluster()];
    await run(`head -c ${32 * MIB} ${source} >${source}.whole`);
    for (let round = 0; round < 6; round++) {
      const name = `shared${round}`;
      const everyOther = (first) => `for ((at = ${first}; at < 32; at += 4)); do
        dd if=${source} of=${name} bs=1M skip=$at seek=$at count=2 conv=notrunc,fsync; done`;
      await a.run(['touch', name]);
      await Promise.all([a.run(everyOther(0)), b.run(everyOther(2))]);
      await run(['cmp', `${source}.whole`, onBrick(name)]);
    }
    for (const mounted of [a, b]) await mounted.unmount();
  },

  'a data server is killed under buffered writes': () => killedUnderFio('buffered', '--rw=write --bs=1m'),
  'a data server is killed under random direct writes': () =>
    killedUnderFio('direct', '--rw=randwrite --bs=256k --direct=1 --ioengine=libaio --iodepth=8'),

  async 'a data server is killed, and is back before the commit'() {
    const mounted = await mountCluster();
    await underFio(mounted, 'quick', '--rw=write --bs=1m', (node) => signal(node, 'KILL'));
    await mounted.unmount();
  },

  async 'a data server is frozen'() {
    const mounted = await mountCluster('timeo=30');
    await underFio(mounted, 'frozen', '--rw=write --bs=1m', (node) => signal(node, 'STOP'));
    await signal(nodeOf('frozen'), 'CONT');
    assert.equal(fallbacks(mounted), 1, mounted.log());
    await mounted.unmount();
  },

  async 'the daemon is restarted, and then killed'() {
    const mounted = await mountCluster();
    await underFio(mounted, 'daemon', '--rw=write --bs=1m', async () => {
      await mounted.ctl('restart');
      await killDaemon(mounted);
    });
    assert.equal(fallbacks(mounted), 0, mounted.log());
    await mounted.unmount();
  },

  async 'the library uses the data servers'() {
    const before = await traffic('received', 1);
    const script = `
      import { readFileSync } from 'node:fs';
      import { connect } from ${JSON.stringify(new URL('../../../dist/index.js', import.meta.url))};
      const nfs = await connect('192.0.2.1:/export');
      await nfs.writeFile('library', readFileSync(process.argv[1]));
      console.log(JSON.stringify(nfs.stats().servers.map(({ writtenBytes }) => writtenBytes)));
      await nfs.close();`;
    const { stdout } = await run([
      ...inNetwork,
      process.execPath,
      '--input-type=module',
      '-e',
      script,
      source,
    ]);
    assert.deepEqual([JSON.parse(stdout), before], [[0, SIZE], 0]);
    await run(['cmp', source, onBrick('library')]);
    await run(`${inNetwork.join(' ')} ${bin('nfs41')} cat nfs://192.0.2.1/export/library | cmp - ${source}`);
  },

  async 'the behaviour table passes, as far as it does without pNFS'() {
    // With small transfers, a file of a few KiB takes a layout.
    const mounted = await mountCluster('rsize=4096', 'wsize=4096');
    const script = fileURLToPath(new URL('../../behaviour/run.js', import.meta.url));
    const table = [process.execPath, script, mounted.path, '--json', '--lacks', 'xattrs,allocate,bulk'];
    const { stdout } = await mounted.run(table, { cwd: '/', timeout: 600_000, check: false });
    const results = stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    assert.equal(results.length, Object.keys(cases).length);
    assert.deepEqual(
      results.filter(({ name, failure }) => failure && !SERVER_FAILS.includes(name)),
      [],
    );
    assert.ok((await writtenTo(mounted, 2)) + (await writtenTo(mounted, 3)) > (await writtenTo(mounted, 1)));
    await mounted.unmount();
  },

  async 'the metadata server has not crashed'() {
    assert.equal(starts(1), 1);
  },

  async 'the metadata server is killed'() {
    const mounted = await mountCluster();
    const before = starts(1);
    await underFio(mounted, 'metadata', '--rw=write --bs=1m', () => signal(1, 'KILL'));
    await mounted.unmount();
    assert.equal(starts(1), before + 1);
  },

  // The cluster stays under Kerberos, so this comes last.
  async 'Kerberos reaches a data server, and one that has only sec=sys gets nothing'() {
    const kdc = start([...inNetwork, 'krb5kdc', '-n'], { env: site.env });
    onCleanUp(() => kdc.kill());
    await run(['kadmin.local', 'addprinc', '-randkey', PRINCIPAL], { env: site.env });
    await (await mountCluster()).run('chmod 777 .');
    for (const node of [1, 2]) await kerberize(node);
    for (const flavour of ['krb5', 'krb5i', 'krb5p', undefined]) {
      const mounted = await mountCluster(flavour && `sec=${flavour}`);
      const nodes = new Set();
      for (let count = 0; nodes.size < 2; count++) {
        const name = `${flavour}${count}`;
        await mounted.run(
          `head -c 3M ${source} >${name}; dd if=${name} bs=1M iflag=direct | cmp -n 3M - ${source}`,
        );
        await run(['cmp', '-n', '3M', source, onBrick(name)]);
        nodes.add(nodeOf(name));
      }
      const status = await mounted.ctl('status');
      assert.match(status, new RegExp(`192.0.2.2:2049: ready, tcp, ${flavour ?? 'krb5.?'}, `));
      assert.match(status, /192.0.2.3:2049: failed/);
      assert.ok((await writtenTo(mounted, 2)) >= 3 * MIB, status);
      assert.deepEqual([await writtenTo(mounted, 3), fallbacks(mounted)], [0, 1], mounted.log());
      await mounted.unmount();
    }
  },
};

try {
  const [, pid] = await cluster.waitForOutput(/ready as process (\d+)/, 300_000);
  inNetwork = ['nsenter', '-t', pid, '--net'];
  inProcesses = ['nsenter', '-t', pid, '--pid'];
  await run(`head -c ${SIZE} /dev/urandom >${source}`);
  for (const [name, check] of Object.entries(CHECKS)) {
    if (!name.includes(process.argv[2] ?? '')) continue;
    await check();
    console.log(`ok: ${name}`);
  }
} catch (error) {
  console.error(error);
  process.exitCode = 1;
} finally {
  await cleanUp();
}
